//! Credentials and TLS. No secret is on a command line or in a log.

use std::fs;

use super::rig::*;
use crate::fixture::*;

const SECRET: &str = "s3cr3t-w0rd";

fn gateway(url: &str, flags: &str) -> std::process::Command {
    let mut command = crossmem(&format!("gateway --node a {flags}"));
    command.env("NATS_URL", url);
    command
}

#[track_caller]
fn assert_joins(site: &Site, command: std::process::Command, secret: &str) {
    let mut gateway = join(site, command);
    gateway.terminate();
    assert!(!gateway.log().contains(secret), "{}", gateway.log());
}

#[track_caller]
fn assert_fails(site: &Site, command: std::process::Command, status: i32, phrase: &str) {
    let mut gateway = site.spawn(command);
    gateway.exits(status, &[phrase]);
    assert!(!gateway.log().contains(SECRET), "{}", gateway.log());
}

#[test]
fn a_password_comes_from_a_file_as_editors_save_it_or_from_the_environment() {
    let broker = Broker::with(&format!(r#"authorization {{ user: ann, password: "{SECRET}@" }}"#));
    let (site, address) = (Site::new(), broker.address());
    let text = format!("\u{feff}{SECRET}@\r\n\r\n");
    for bytes in
        [text.clone().into_bytes(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()]
    {
        fs::write(site.root().join("word"), bytes).unwrap();
        assert_joins(&site, gateway(address, "--user ann --password-file word"), SECRET);
    }
    let mut from_environment = gateway(address, "--user ann");
    from_environment.env("NATS_PASSWORD", format!("{SECRET}@"));
    assert_joins(&site, from_environment, SECRET);
    assert_joins(&site, gateway(&format!("nats://ann:{SECRET}%40@{address}"), ""), SECRET);

    let wrong = format!("nats://ann:{SECRET}@{address}");
    assert_fails(&site, gateway(&wrong, ""), 1, "authorization violation");
    assert_fails(
        &site,
        gateway(&format!("nats://ann:{SECRET}@[{address}"), ""),
        2,
        "not a NATS URL",
    );
    assert_fails(&site, gateway(address, "--user ann"), 2, "--password-file");
    let mut mistaken = gateway(address, "");
    mistaken.env("NATS_NKEY", SECRET);
    assert_fails(&site, mistaken, 2, "cannot read the file that --nkey names");
    assert_fails(&site, gateway(address, "--creds word"), 2, "not a credentials file");
    let mut help = gateway(&wrong, "--help");
    help.envs(["NATS_NKEY", "NATS_CREDS", "NATS_KEY"].map(|name| (name, SECRET)));
    assert!(!site.spawn(help).succeeds().contains(SECRET));
}

#[test]
fn a_token_and_an_nkey_come_from_files() {
    let site = Site::new();
    let key = nkeys::KeyPair::new_user();
    let seed = key.seed().unwrap();
    let users = format!("users: [{{ nkey: {} }}]", key.public_key());
    for (rule, flag, secret) in
        [(format!("token: {SECRET}"), "--token-file", SECRET), (users, "--nkey", &seed)]
    {
        let broker = Broker::with(&format!("authorization {{ {rule} }}"));
        fs::write(site.root().join("secret"), format!("{secret}\n")).unwrap();
        assert_joins(&site, gateway(&broker.url, &format!("{flag} secret")), secret);
        assert_fails(&site, gateway(&broker.url, ""), 1, "authorization violation");
    }
}

#[test]
fn tls_checks_both_sides_and_is_never_dropped() {
    let site = Site::new();
    let host = own_address();
    for name in ["server", "client", "stranger"] {
        let made = rcgen::generate_simple_self_signed([host.clone()]).unwrap();
        fs::write(site.root().join(format!("{name}.pem")), made.cert.pem()).unwrap();
        fs::write(site.root().join(format!("{name}.key")), made.signing_key.serialize_pem())
            .unwrap();
    }
    let root = site.root().display();
    let files = format!(r#"cert_file: "{root}/server.pem", key_file: "{root}/server.key""#);
    let broker = Broker::at(
        &host,
        &format!(r#"tls {{ {files}, ca_file: "{root}/client.pem", verify: true }}"#),
    );
    let own = "--tls-cert client.pem --tls-key client.key";
    assert_joins(&site, gateway(&broker.url, &format!("--tls-ca server.pem {own}")), "PRIVATE");
    assert_fails(
        &site,
        gateway(&broker.url, &format!("--tls-ca stranger.pem {own}")),
        1,
        "certificate",
    );
    assert_fails(&site, gateway(&broker.url, "--tls-ca server.pem"), 1, "cannot connect");
    let plain = Broker::new();
    assert_fails(&site, gateway(&plain.url, "--tls-ca server.pem"), 1, "cannot connect");
}
