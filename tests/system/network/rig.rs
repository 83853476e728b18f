//! A broker, a cable to it that can be cut or slow, and nodes.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::ops::{Deref, DerefMut, Range};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crossmem::{Client, Target, TargetInfo};

use super::nats;
use crate::fixture::*;

pub struct Broker {
    pub server: Process,
    pub url: String,
    site: Site,
}

impl Broker {
    pub fn new() -> Self {
        Self::with("")
    }

    /// `configuration` is in nats-server's own format.
    pub fn with(configuration: &str) -> Self {
        Self::at(&own_address(), configuration)
    }

    pub fn at(host: &str, configuration: &str) -> Self {
        let site = Site::without_svcd();
        Self::configure(&site, configuration);
        let (server, url) = Self::start(&site, host, "-1");
        Self { server, url, site }
    }

    fn configure(site: &Site, configuration: &str) {
        // Not as flags, which NATS 2.9 forgets at a reload. A later block replaces this one.
        site.write("nats.conf", format!("jetstream {{}}\n{configuration}\nstore_dir: store\n"));
    }

    /// For its next reload or restart.
    pub fn reconfigure(&self, configuration: &str) {
        Self::configure(&self.site, configuration);
    }

    fn start(site: &Site, host: &str, port: &str) -> (Process, String) {
        let mut command = Command::new(nats::server_program().unwrap());
        command.args(["-c", "nats.conf", "--ports_file_dir", "."]);
        command.args(["-a", host, "-p", port]);
        let mut server = site.spawn(command);
        let url = |server: &Process| nats::url_of(site.root(), server.pid());
        until("the broker listens", || {
            assert!(!server.has_ended(), "{}", server.log());
            url(&server).is_some()
        });
        let url = url(&server).unwrap();
        (server, url)
    }

    pub fn address(&self) -> &str {
        self.url.split_once("://").unwrap().1
    }

    /// After a kill, at the same address.
    pub fn restart(&mut self) {
        let (host, port) = self.address().split_once(':').unwrap();
        self.server = Self::start(&self.site, host, port).0;
    }

    pub fn lose_storage(&self) {
        std::fs::remove_dir_all(self.site.root().join("store")).unwrap();
    }

    /// Runs `work` with a NATS client of the test's own.
    pub fn visit<T>(&self, work: impl AsyncFnOnce(async_nats::Client) -> T) -> T {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            let client = async_nats::connect(&self.url).await.unwrap();
            tokio::time::timeout(PATIENCE, work(client)).await.unwrap()
        })
    }

    /// How many messages lie in a node's stream, once it has one.
    pub fn stored_for(&self, node: &str) -> Option<u64> {
        self.visit(async |client| {
            let stream =
                async_nats::jetstream::new(client).get_stream(format!("crossmem-{node}")).await;
            Some(stream.ok()?.cached_info().state.messages)
        })
    }
}

/// A loopback address that no other test uses, so that a port stays free across a restart.
pub fn own_address() -> String {
    static SERIAL: AtomicU32 = AtomicU32::new(2);
    let [_, _, high, low] = std::process::id().to_be_bytes();
    format!("127.{}.{low}.{}", high | 1, SERIAL.fetch_add(1, Ordering::Relaxed))
}

/// Carries connections to a broker, until it is cut.
pub struct Cable {
    pub url: String,
    /// `None` while it is cut.
    sockets: Arc<Mutex<Option<Vec<TcpStream>>>>,
}

impl Cable {
    pub fn to(broker: &Broker) -> Self {
        Self::with(broker, None)
    }

    /// The rate holds for each direction of each connection.
    pub fn with(broker: &Broker, bytes_per_second: Option<u32>) -> Self {
        let listener = TcpListener::bind((own_address(), 0)).unwrap();
        let url = format!("nats://{}", listener.local_addr().unwrap());
        let sockets = Arc::new(Mutex::new(Some(Vec::new())));
        let (kept, address) = (Arc::downgrade(&sockets), broker.address().to_owned());
        std::thread::spawn(move || {
            for (near, kept) in
                listener.incoming().flatten().map_while(|near| Some((near, kept.upgrade()?)))
            {
                if let Some(sockets) = &mut *kept.lock().unwrap() {
                    let far = TcpStream::connect(&address).unwrap();
                    for (from, to) in [(&near, &far), (&far, &near)] {
                        let (mut from, mut to) =
                            (from.try_clone().unwrap(), to.try_clone().unwrap());
                        to.set_nodelay(true).unwrap();
                        std::thread::spawn(move || match bytes_per_second {
                            Some(rate) => trickle(from, to, rate),
                            None => io::copy(&mut from, &mut to).map(drop),
                        });
                    }
                    sockets.extend([near, far]);
                }
            }
        });
        Self { url, sockets }
    }

    pub fn cut(&self) {
        for socket in self.sockets.lock().unwrap().take().unwrap_or_default() {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }

    pub fn mend(&self) {
        self.sockets.lock().unwrap().get_or_insert_default();
    }
}

fn trickle(mut from: TcpStream, mut to: TcpStream, bytes_per_second: u32) -> io::Result<()> {
    let (mut packet, mut due) = ([0; 1460], Instant::now());
    while let len @ 1.. = from.read(&mut packet)? {
        // Makes up for a sleep that was too long, but not for idleness.
        due = due.max(Instant::now() - BRIEFLY);
        due += Duration::from_secs(len as u64) / bytes_per_second;
        std::thread::sleep(due - Instant::now());
        to.write_all(&packet[..len])?;
    }
    to.shutdown(Shutdown::Write)
}

impl Drop for Cable {
    fn drop(&mut self) {
        self.cut();
        // The thread ends at its next connection.
        self.sockets = Arc::default();
        let _ = TcpStream::connect(self.url.trim_start_matches("nats://"));
    }
}

pub struct Node {
    pub gateway: Process,
    arguments: String,
    site: Site,
}

impl Node {
    pub fn new(name: &str, url: &str) -> Self {
        Self::with(name, url, "")
    }

    pub fn with(name: &str, url: &str, flags: &str) -> Self {
        let (site, arguments) =
            (Site::new(), format!("gateway --node {name} --nats {url} {flags}"));
        Self { gateway: join(&site, crossmem(&arguments)), arguments, site }
    }

    /// After its end.
    pub fn restart_gateway(&mut self) {
        self.gateway = join(&self.site, crossmem(&self.arguments));
    }

    /// Registers this process as [`ID`], with LOCAL=NO.
    pub fn offer(&self) -> Target {
        self.target().local(false).register().unwrap()
    }

    /// Waits until the ID table has `id` as a target of `node`.
    #[track_caller]
    pub fn sees(&self, id: u16, node: &str) {
        let is_it = |entry: &TargetInfo| entry.id() == id && entry.node().as_deref() == Some(node);
        until(&format!("target {id} of node {node} is listed"), || {
            self.svc.targets().unwrap().iter().any(is_it)
        });
    }

    #[track_caller]
    pub fn logs(&self, phrase: &str) {
        until(&format!("the gateway says {phrase:?}"), || self.gateway.log().contains(phrase));
    }
}

/// Starts a gateway, and waits until it has joined.
#[track_caller]
pub fn join(site: &Site, command: Command) -> Process {
    let mut gateway = site.spawn(command);
    until("the gateway is active", || {
        assert!(!gateway.has_ended(), "{}", gateway.log());
        gateway.log().contains("is active")
    });
    gateway
}

impl Deref for Node {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.site
    }
}

impl DerefMut for Node {
    fn deref_mut(&mut self) -> &mut Site {
        &mut self.site
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}:\n{}", self.arguments, self.gateway.log());
        }
    }
}

/// Node `a`, for clients, and node `b`, for targets.
pub fn two_nodes(broker: &Broker) -> [Node; 2] {
    ["a", "b"].map(|name| Node::new(name, &broker.url))
}

pub fn post(client: &Client, numbers: Range<u64>) {
    numbers.for_each(|number| client.post_timeout(&message(number, 368), PATIENCE).unwrap());
}

#[track_caller]
pub fn expect(target: &Target, numbers: Range<u64>) {
    for number in numbers {
        let post = target.receive_timeout(PATIENCE).unwrap();
        assert!(*post == message(number, 368), "post {number} is lost, repeated or out of order");
    }
}
