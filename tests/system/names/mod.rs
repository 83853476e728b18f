//! Named targets, svcd on demand, reconnection and members.

mod clients;
mod members;
mod on_demand;
mod pool;
mod registry;
mod serving;

use std::path::Path;
use std::process::Command;

use crossmem::{Client, ClientOptions, Target, TargetOptions};

use crate::fixture::*;

const NAME: &str = "models/small";

fn target(site: &Site) -> TargetOptions {
    Target::named(NAME).svc(&site.svc)
}

fn client(site: &Site) -> ClientOptions {
    Client::named(NAME).svc(&site.svc).patience(PATIENCE)
}
