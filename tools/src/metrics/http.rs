//! Just enough HTTP for a scraper: one request per connection, on a thread of its own.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Weak};
use std::time::Duration;

/// Beyond this many the oldest is cut off, so that slow ones cannot lock a scraper out.
const MAX_CONNECTIONS: usize = 64;
const MAX_REQUEST_BYTES: usize = 16 * 1024;
const MAX_HEADERS: usize = 100;
/// How long a peer may neither send nor take a byte.
const PATIENCE: Duration = Duration::from_secs(10);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

type Page<'a> = &'a (dyn Fn() -> Arc<str> + Sync);

/// Serves `page` as `/metrics`.
pub fn serve(listener: &TcpListener, page: Page<'_>) -> ! {
    let mut open = VecDeque::<Weak<TcpStream>>::new();
    std::thread::scope(|scope| {
        loop {
            let stream = listener.accept().map(|(stream, _)| Arc::new(stream));
            open.retain(|stream| stream.strong_count() > 0);
            // Descriptors may run out before the limit is reached.
            if (open.len() >= MAX_CONNECTIONS || stream.is_err())
                && let Some(oldest) = open.pop_front().and_then(|oldest| oldest.upgrade())
            {
                let _ = oldest.shutdown(Shutdown::Both);
            }
            let started = stream.and_then(|stream| {
                open.push_back(Arc::downgrade(&stream));
                // A failure concerns only that peer.
                let converse = move || drop(converse(&stream, page));
                std::thread::Builder::new().spawn_scoped(scope, converse)
            });
            if let Err(error) = started {
                tracing::warn!("cannot take a connection: {error}");
                std::thread::sleep(ACCEPT_RETRY);
            }
        }
    })
}

fn converse(mut stream: &TcpStream, page: Page<'_>) -> io::Result<()> {
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    stream.set_nodelay(true)?;
    let request = read_request(stream)?;
    let (status, body) = match request.as_ref().map(|(method, path)| (&**method, &**path)) {
        Some(("GET" | "HEAD", "/metrics")) => ("200 OK", page()),
        Some(("GET" | "HEAD", _)) => ("404 Not Found", "The metrics are at /metrics.\n".into()),
        Some(_) => ("405 Method Not Allowed", "Use GET.\n".into()),
        None => ("400 Bad Request", "That is not HTTP/1, or it is too long.\n".into()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
        body.len()
    );
    stream.write_all(head.as_bytes())?;
    if request.is_none_or(|(method, _)| method != "HEAD") {
        stream.write_all(body.as_bytes())?;
    }
    // Closing with input unread would reset the connection, and could lose the response.
    stream.shutdown(Shutdown::Write)?;
    io::copy(&mut stream.take(MAX_REQUEST_BYTES as u64), &mut io::sink()).map(drop)
}

/// The method, and the path without its query. `None` for a bad request.
fn read_request(mut stream: &TcpStream) -> io::Result<Option<(String, String)>> {
    let (mut bytes, mut len) = (vec![0; MAX_REQUEST_BYTES], 0);
    while len < bytes.len() {
        len += match stream.read(&mut bytes[len..]) {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            read => read?,
        };
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&bytes[..len]) {
            Ok(httparse::Status::Partial) => {}
            Ok(httparse::Status::Complete(_)) => {
                let path = request.path.and_then(|path| path.split('?').next());
                return Ok(request.method.map(String::from).zip(path.map(String::from)));
            }
            Err(_) => break,
        }
    }
    Ok(None)
}
