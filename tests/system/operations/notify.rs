//! Servers tell a service manager when they are ready.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use crate::fixture::*;

fn start(site: &Site, socket: &str, arguments: &str) -> Process {
    let mut command = crossmem(arguments);
    command.env("NOTIFY_SOCKET", socket);
    site.spawn(command)
}

#[test]
fn each_server_works_once_it_has_said_that_it_is_ready() {
    for prefix in ["", "@"] {
        let site = Site::without_svcd();
        let path = site.root().join("notify").display().to_string();
        let address = match prefix {
            "@" => SocketAddr::from_abstract_name(&path),
            _ => SocketAddr::from_pathname(&path),
        };
        let manager = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        manager.set_read_timeout(Some(PATIENCE)).unwrap();
        let servers = ["svcd", "echo 7", "hub 8", "nucleus 9 --review 8"].into_iter().enumerate();
        let _running = Vec::from_iter(servers.map(|(targets, arguments)| {
            let server = start(&site, &format!("{prefix}{path}"), arguments);
            let mut message = [0; 64];
            let len = manager.recv(&mut message).unwrap();
            assert_eq!(&message[..len], b"READY=1\n");
            assert_eq!(site.svc.targets().unwrap().len(), targets);
            server
        }));
    }
}

#[test]
fn a_missing_notify_socket_is_only_logged() {
    let site = Site::new();
    let echo = start(&site, site.root().join("missing").to_str().unwrap(), "echo 7");
    until("it has warned", || echo.log().contains("cannot report readiness"));
    assert_echoes(&site.client(), b"hello");
}
