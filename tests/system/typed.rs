//! Typed handles, and the check of their types.

use std::process::Command;

use crossmem::typed::{Coded, MessagePack, Plain, Postcard, Schema};
use crossmem::{Client, Error, Publisher, Subscriber, Target};
use serde::{Deserialize, Serialize};

use crate::fixture::*;

const NAME: &str = "quotes";

#[derive(Debug, Deserialize, PartialEq, Serialize)]
struct Quote<'a> {
    symbol: &'a str,
    cents: u32,
}

const QUOTE: Quote<'static> = Quote { symbol: "XMEM", cents: 1250 };

#[derive(Debug, Deserialize, Serialize)]
enum Tree {
    Leaf,
    Branch(Box<Tree>),
}

macro_rules! schemas {
    ($($schema:ident: $name:literal, $codec:ty, $message:ty => $reply:ty;)*) => {$(
        struct $schema;

        impl Schema for $schema {
            const NAME: &str = $name;
            type Codec = $codec;
            type Message<'a> = $message;
            type Reply<'a> = $reply;
        }
    )*};
}

schemas! {
    Quotes: "Quote/1", Postcard, Quote<'a> => &'a str;
    NewQuotes: "Quote/2", Postcard, Quote<'a> => &'a str;
    PackedQuotes: "Quote/1", MessagePack, Quote<'a> => &'a str;
    Trees: "Tree/1", Postcard, Tree => ();
    PackedTrees: "Tree/1", MessagePack, Tree => ();
    Sum: "Sum/1", Plain, [u32; 2] => u64;
    LongerSum: "Sum/1", Plain, [u32; 3] => u64;
}

#[track_caller]
fn assert_mismatch<T>(outcome: crossmem::Result<T>, sides: [&str; 2]) {
    let error = outcome.err().expect("it was let in");
    let names_both = sides.iter().all(|side| error.to_string().contains(side));
    assert!(matches!(error, Error::TypeMismatch(_)) && names_both, "{error}");
    assert_eq!(error.response(), Some(253));
}

#[test]
fn the_examples_work_from_rust_and_from_python() {
    let site = Site::without_svcd();
    let _server = site.spawn(alone(Command::new(env!("CARGO_BIN_EXE_greeter-tested"))));
    let rust = alone(Command::new(env!("CARGO_BIN_EXE_greet-tested")));
    assert_eq!(site.spawn(rust).succeeds(), "Hello, Rust! Hello, Rust! \n");
    assert_eq!(
        site.spawn(python::example("greet.py", &[])).succeeds(),
        "Hello, Python! Hello, Python! \n"
    );
    assert_eq!(site.ids()[0]["type"], "msgpack Greeter/1");
    assert!(site.run("ids").succeeds().contains("msgpack Greeter/1"));
}

#[test]
fn values_borrow_from_calls_posts_and_streams() {
    let site = Site::new();
    let target = Target::named(NAME).svc(&site.svc).register_typed::<Quotes>().unwrap();
    let client = Client::named(NAME).svc(&site.svc).connect_typed::<Quotes>().unwrap();
    let long = "x".repeat(3 << 20);
    client.post(&Quote { symbol: &long, cents: 1 }).unwrap();
    let post = target.receive().unwrap();
    let symbol = post.value().unwrap().symbol;
    assert!(symbol == long && post.as_ptr_range().contains(&symbol.as_ptr()));
    drop(post);

    let items = client.stream(&QUOTE).unwrap();
    let request = target.receive().unwrap();
    assert_eq!(request.value().unwrap(), QUOTE);
    let mut stream = request.stream().unwrap();
    ["one", &long].iter().for_each(|item| stream.send(item).unwrap());
    stream.finish().unwrap();
    let items = Vec::from_iter(items.map(|item| item.unwrap().value().unwrap().to_owned()));
    assert!(items == ["one", &long]);

    let stopper = target.stopper();
    let server = std::thread::spawn(move || target.serve(|quote| Ok(quote.symbol)));
    for symbol in ["", "XMEM", &long] {
        assert!(client.call(&Quote { symbol, cents: 1 }).unwrap().value().unwrap() == symbol);
    }
    stopper.stop();
    server.join().unwrap().unwrap();
}

#[tokio::test]
async fn shared_handles_carry_plain_structs() {
    let site = Site::new();
    let target = site.target().register_typed::<Sum>().unwrap().share().unwrap();
    let client =
        Client::options(ID).svc(&site.svc).connect_typed::<Sum>().unwrap().share().unwrap();
    let serve = async {
        let request = target.receive_async().await.unwrap();
        let [one, other] = request.value().unwrap();
        request.reply(&(u64::from(one) + u64::from(other))).unwrap();
    };
    let (reply, ()) = tokio::join!(client.call_async(&[u32::MAX, 1]), serve);
    assert_eq!(reply.unwrap().value().unwrap(), 1 << 32);
    assert_mismatch(
        Client::options(ID).svc(&site.svc).connect_typed::<LongerSum>(),
        ["plain Sum/1 (12, 8)", "plain Sum/1 (8, 8)"],
    );
}

#[test]
fn a_client_of_another_type_is_refused_even_after_svcd_restarts() {
    let mut site = Site::new();
    let _target = Target::named(NAME).svc(&site.svc).register_typed::<Quotes>().unwrap();
    let _untyped = site.serve("echo 7");
    for _ in 0..2 {
        let client = Client::named(NAME).svc(&site.svc).patience(PATIENCE);
        assert_mismatch(
            client.connect_typed::<NewQuotes>(),
            ["postcard Quote/2", "postcard Quote/1"],
        );
        assert_mismatch(
            client.connect_typed::<PackedQuotes>(),
            ["msgpack Quote/1", "postcard Quote/1"],
        );
        assert_mismatch(
            Client::options(ID).svc(&site.svc).connect_typed::<Quotes>(),
            ["Quote/1", "no type"],
        );
        client.connect().unwrap();
        client.message_type("postcard").connect().unwrap();
        site.svcd().kill();
        site.start_svcd();
    }
    for bad in ["", "a\nb", &"t".repeat(65)] {
        assert!(matches!(site.target().message_type(bad).register(), Err(Error::Invalid(_))));
    }
}

#[test]
fn a_client_passes_over_members_and_successors_of_another_type() {
    let site = Site::new();
    let member = Target::named(NAME).svc(&site.svc).member(true);
    let (new, old) =
        (member.register_typed::<NewQuotes>().unwrap(), member.register_typed::<Quotes>().unwrap());
    let client = Client::named(NAME).svc(&site.svc).connect_typed::<Quotes>().unwrap();
    let calls = Vec::from_iter((0..8).map(|_| client.loan(0).unwrap().call().unwrap()));
    let requests = Vec::from_iter((0..8).map(|_| old.receive_timeout(PATIENCE).unwrap()));
    assert!(new.try_receive().unwrap().is_none());
    drop((requests, calls));
    drop(old);
    assert_mismatch(client.call(&QUOTE), ["Quote/1", "Quote/2"]);
}

#[test]
fn a_topic_has_one_type() {
    let site = Site::new();
    let (publisher, subscriber) =
        (Publisher::options(NAME).svc(&site.svc), Subscriber::options(NAME).svc(&site.svc));
    let (typed, untyped) =
        (subscriber.create_typed::<Quotes>().unwrap(), subscriber.create().unwrap());
    assert_mismatch(publisher.create_typed::<NewQuotes>(), ["Quote/2", "Quote/1"]);
    assert_mismatch(publisher.create(), ["no type", "Quote/1"]);
    let quotes = publisher.create_typed::<Quotes>().unwrap();
    assert_mismatch(subscriber.create_typed::<PackedQuotes>(), ["msgpack", "postcard"]);
    assert_eq!(site.json("topics --json")[0]["type"], "postcard Quote/1");
    assert!(site.run("topics").succeeds().contains("postcard Quote/1"));
    site.run("publish quotes").end_input().exits(1, &["response 253"]);

    (*quotes).publish(b"\xff").unwrap();
    quotes.publish(&QUOTE).unwrap();
    assert_eq!(response(typed.receive_timeout(PATIENCE).unwrap().value()), 253);
    assert_eq!(typed.receive_timeout(PATIENCE).unwrap().value().unwrap(), QUOTE);
    assert_eq!(*untyped.receive_timeout(PATIENCE).unwrap(), *b"\xff");

    drop((typed, quotes));
    until("the topic is free for another type", || publisher.create_typed::<NewQuotes>().is_ok());
}

fn fails_alone<S: for<'a> Schema<Message<'a> = Tree, Reply<'a> = ()> + 'static>(
    bad: [(Vec<u8>, &str); 3],
) where
    Tree: for<'a> Coded<'a, S::Codec>,
    (): for<'a> Coded<'a, S::Codec>,
{
    let site = Site::new();
    let target = Target::named(NAME).svc(&site.svc).register_typed::<S>().unwrap();
    let client = Client::named(NAME).svc(&site.svc).connect_typed::<S>().unwrap();
    let stopper = target.stopper();
    let server = std::thread::spawn(move || target.serve(|_| Ok(())));
    for (bytes, cause) in bad {
        let error = (*client).call(&bytes).unwrap_err().to_string();
        assert!(error.contains("does not decode as Tree") && error.contains(cause), "{error}");
        client.call(&Tree::Branch(Tree::Leaf.into())).unwrap();
    }
    stopper.stop();
    server.join().unwrap().unwrap();
}

#[test]
fn a_message_that_does_not_decode_fails_alone() {
    fails_alone::<Trees>([
        (vec![], "end"),
        (vec![0, 0], "more bytes"),
        (vec![1; 1 << 20], "too deeply"),
    ]);
    fails_alone::<PackedTrees>([
        (b"\xdd\xff\xff\xff\xff".into(), "cut short"),
        (b"\xa4Leaf\0".into(), "more bytes"),
        (b"\x81\xa6Branch".repeat(100_000), "128 deep"),
    ]);
}
