//! crossmem's typed calls: a struct of about 104 bytes each way, through postcard or as it is.

use anyhow::{Result, bail};
use crossmem::typed::{Plain, Postcard, Schema, Typed};
use crossmem::{Client, Target};
use serde::{Deserialize, Serialize};

use crate::payload::{self, TORN};
use crate::transport::{Receiver, Sender};

#[derive(Deserialize, Serialize)]
pub struct Order<'a> {
    number: u64,
    account: &'a str,
    symbol: &'a str,
    price: f64,
    quantity: u32,
    is_sale: bool,
    note: &'a str,
    number_again: u64,
}

impl Order<'_> {
    #[inline(always)]
    fn new(number: u64) -> Self {
        std::hint::black_box(Self {
            number,
            account: "DE89-3704-0044-0532-0130",
            symbol: "XMEM.L",
            price: 101.25,
            quantity: 2500,
            is_sale: true,
            note: "good until cancelled, and only as a whole, in hours",
            number_again: number,
        })
    }

    #[inline(always)]
    fn number(&self) -> u64 {
        let Self { number, number_again, .. } = *std::hint::black_box(self);
        if number == number_again { number } else { TORN }
    }
}

pub struct Orders;

impl Schema for Orders {
    const NAME: &str = "Order/1";
    type Codec = Postcard;
    type Message<'a> = Order<'a>;
    type Reply<'a> = Order<'a>;
}

pub struct Readings;

impl Schema for Readings {
    const NAME: &str = "Reading/1";
    type Codec = Plain;
    type Message<'a> = [u8; 104];
    type Reply<'a> = [u8; 104];
}

#[inline(always)]
fn reading(number: u64) -> [u8; 104] {
    let mut reading = [0; 104];
    payload::write(&mut reading, number);
    reading
}

macro_rules! ends {
    ($schema:ty, $make:expr, $read:expr) => {
        impl Sender for Typed<$schema, Client> {
            #[inline(always)]
            fn call(&mut self, value: u64) -> Result<u64> {
                Ok($read(&Self::call(self, &$make(value))?.value()?))
            }

            fn post(&mut self, _: u64) -> Result<()> {
                bail!("only calls are typed")
            }
        }

        impl Receiver for Typed<$schema, Target> {
            #[inline(always)]
            fn answer(&mut self) -> Result<u64> {
                let request = self.receive()?;
                let value = $read(&request.value()?);
                request.reply(&$make(value))?;
                Ok(value)
            }

            fn take(&mut self) -> Result<u64> {
                bail!("only calls are typed")
            }
        }
    };
}

ends!(Orders, Order::new, Order::number);
ends!(Readings, reading, payload::read);
