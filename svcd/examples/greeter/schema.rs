//! What both sides share.

use crossmem::typed::{MessagePack, Schema};

#[derive(serde::Serialize, serde::Deserialize)]
pub struct Greeting<'a> {
    pub name: &'a str,
    pub times: u8,
}

pub struct Greeter;

impl Schema for Greeter {
    const NAME: &'static str = "Greeter/1";
    type Codec = MessagePack;
    type Message<'a> = Greeting<'a>;
    type Reply<'a> = String;
}
