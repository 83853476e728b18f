//! Credentials that are replaced while the gateways run.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use nix::sys::signal::Signal;
use nkeys::KeyPair;
use serde_json::{Value, json};

use super::rig::*;
use crate::fixture::*;

/// A broker's configuration, and what a gateway's file must hold to get in.
type Issued = (String, String);

fn reload(broker: &mut Broker) {
    broker.server.signal(Signal::SIGHUP);
}

fn restart(broker: &mut Broker) {
    broker.server.kill();
    broker.restart();
}

/// `FILE` in the flags stands for the file. `issue` is given the broker's host.
fn assert_follows(flags: &str, enforce: fn(&mut Broker), issue: impl Fn(&str) -> Issued) {
    let (files, host) = (Site::without_svcd(), own_address());
    let file = files.root().join("secret");
    let (configuration, secret) = issue(&host);
    files.write("secret", secret);
    let mut broker = Broker::at(&host, &configuration);
    let flags = flags.replace("FILE", file.to_str().unwrap());
    let [a, b] = ["a", "b"].map(|name| Node::with(name, &broker.url, &flags));
    let target = b.offer();
    a.sees(ID, "b");
    let client = a.client();

    let (configuration, secret) = issue(&host);
    broker.reconfigure(&configuration);
    enforce(&mut broker);
    a.logs("the connection to NATS is lost");
    post(&client, 0..100);
    let refusals = |line: &&str| line.contains("authentication error") || line.contains("TLS hand");
    until("each is refused again", || broker.server.log().lines().filter(refusals).count() >= 6);
    files.write("secret", &secret);
    expect(&target, 0..100);
    client.flush_timeout(PATIENCE).unwrap();

    let log = a.gateway.log();
    let mut lines = Vec::from_iter(log.lines().filter_map(|line| Some(line.split_once(' ')?.1)));
    lines.retain(|line| !line.contains("must wait"));
    lines.sort_unstable();
    assert!(lines.windows(2).all(|pair| pair[0] != pair[1]), "a line is repeated");
    assert!(log.contains("cannot connect to NATS again") && !log.contains(&secret));
}

fn word() -> String {
    KeyPair::new_user().public_key()
}

#[test]
fn a_password_is_read_again() {
    assert_follows("--user ann --password-file FILE", reload, |_| {
        let word = word();
        (format!("authorization {{ user: ann, password: {word} }}"), word)
    });
}

#[test]
fn a_token_is_read_again() {
    assert_follows("--token-file FILE", reload, |_| {
        let word = word();
        (format!("authorization {{ token: {word} }}"), word)
    });
}

#[test]
fn an_nkey_is_read_again() {
    assert_follows("--nkey FILE", reload, |_| {
        let key = KeyPair::new_user();
        let users = format!("users: [{{ nkey: {} }}]", key.public_key());
        (format!("authorization {{ {users} }}"), key.seed().unwrap())
    });
}

fn jwt(issuer: &KeyPair, subject: &KeyPair, mut claims: Value) -> String {
    claims["version"] = 2.into();
    let body = json!({"iss": issuer.public_key(), "sub": subject.public_key(), "nats": claims});
    let parts = [json!({"typ": "JWT", "alg": "ed25519-nkey"}), body];
    let signed = parts.map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    format!("{signed}.{}", URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes()).unwrap()))
}

#[test]
fn a_credentials_file_is_read_again() {
    assert_follows("--creds FILE", restart, |_| {
        let (operator, user) = (KeyPair::new_operator(), KeyPair::new_user());
        let [system, account] = [(); 2].map(|()| KeyPair::new_account());
        let preload = |key: &KeyPair, disk: i64| {
            let limits = json!({"subs": -1, "conn": -1, "payload": -1, "disk_storage": disk});
            let claims = json!({"type": "account", "limits": limits});
            format!("{}: {:?}", key.public_key(), jwt(&operator, key, claims))
        };
        let configuration = format!(
            "operator: {:?}\nsystem_account: {}\nresolver: MEMORY\nresolver_preload {{ {}, {} }}",
            jwt(&operator, &operator, json!({"type": "operator"})),
            system.public_key(),
            preload(&system, 0),
            preload(&account, -1),
        );
        let block =
            |name, text| format!("-----BEGIN {name}-----\n{text}\n------END {name}------\n");
        let claims = json!({"type": "user", "subs": -1, "payload": -1});
        let blocks = [
            block("NATS USER JWT", jwt(&account, &user, claims)),
            block("USER NKEY SEED", user.seed().unwrap()),
        ];
        (configuration, blocks.join("\n*** IMPORTANT ***\nKeep the seed secret.\n\n"))
    });
}

#[test]
fn certificates_are_read_again() {
    let files = Site::without_svcd();
    assert_follows("--tls-ca FILE --tls-cert FILE --tls-key FILE", restart, |host| {
        let made = rcgen::generate_simple_self_signed([host.into()]).unwrap();
        let both = made.cert.pem() + &made.signing_key.serialize_pem();
        files.write("both.pem", &both);
        let path = files.root().join("both.pem");
        let paths = format!("cert_file: {path:?}, key_file: {path:?}, ca_file: {path:?}");
        (format!("tls {{ {paths}, verify: true }}"), both)
    });
}

#[test]
fn a_secret_is_kept_when_its_file_is_gone_or_was_a_pipe() {
    let mut broker = Broker::with("authorization { token: word }");
    let files = Site::without_svcd();
    let [file, pipe] = ["file", "pipe"].map(|name| files.root().join(name));
    files.write("file", "word");
    files.spawn(program("mkfifo", "pipe")).succeeds();
    let _writer = files.spawn(program("cp", "file pipe"));
    let [a, b] = [("a", &file), ("b", &pipe)].map(|(name, path)| {
        Node::with(name, &broker.url, &format!("--token-file {}", path.display()))
    });
    std::fs::remove_file(file).unwrap();
    restart(&mut broker);
    a.logs("cannot read the file that --token-file names");
    [a, b].iter().for_each(|node| node.logs("is back"));
}
