//! Baselines that go through the kernel, with one blocking write and read per message.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};

use anyhow::Result;
use nix::sys::stat::Mode;
use nix::unistd::mkfifo;

use crate::payload;
use crate::transport::{Receiver, Sender, Setup, Transport};

pub struct UnixSocket;

impl Transport for UnixSocket {
    fn name(&self) -> &'static str {
        "unix-socket"
    }

    fn receiver(&self, setup: &Setup) -> Result<Box<dyn Receiver>> {
        let listener = UnixListener::bind(setup.path("socket"))?;
        Ok(Box::new(Listening { listener, size: setup.size, stream: None }))
    }

    fn sender(&self, setup: &Setup) -> Result<Box<dyn Sender>> {
        Ok(Box::new(Stream::on_socket(UnixStream::connect(setup.path("socket"))?, setup.size)?))
    }
}

pub struct Pipe;

impl Transport for Pipe {
    fn name(&self) -> &'static str {
        "pipe"
    }

    fn receiver(&self, setup: &Setup) -> Result<Box<dyn Receiver>> {
        ["there", "back"]
            .into_iter()
            .try_for_each(|name| mkfifo(&setup.path(name), Mode::S_IRWXU))?;
        Ok(Box::new(Stream::on_pipes(setup, "there", "back")?))
    }

    fn sender(&self, setup: &Setup) -> Result<Box<dyn Sender>> {
        Ok(Box::new(Stream::on_pipes(setup, "back", "there")?))
    }
}

struct Stream<T> {
    input: T,
    output: T,
    buffer: Vec<u8>,
}

impl Stream<UnixStream> {
    fn on_socket(socket: UnixStream, size: usize) -> Result<Self> {
        Ok(Self { input: socket.try_clone()?, output: socket, buffer: vec![0; size] })
    }
}

impl Stream<File> {
    fn on_pipes(setup: &Setup, input: &str, output: &str) -> Result<Self> {
        // For both reading and writing, so that opening does not wait for the other end.
        let open = |name| File::options().read(true).write(true).open(setup.path(name));
        Ok(Self { input: open(input)?, output: open(output)?, buffer: vec![0; setup.size] })
    }
}

impl<T: Read + Write> Sender for Stream<T> {
    fn call(&mut self, value: u64) -> Result<u64> {
        self.post(value)?;
        self.take()
    }

    fn post(&mut self, value: u64) -> Result<()> {
        payload::write(&mut self.buffer, value);
        Ok(self.output.write_all(&self.buffer)?)
    }
}

impl<T: Read + Write> Receiver for Stream<T> {
    fn answer(&mut self) -> Result<u64> {
        let value = self.take()?;
        self.post(value).map(|()| value)
    }

    fn take(&mut self) -> Result<u64> {
        self.input.read_exact(&mut self.buffer)?;
        Ok(payload::read(&self.buffer))
    }
}

/// A socket's receiving end, which accepts its sender when it is first used.
struct Listening {
    listener: UnixListener,
    size: usize,
    stream: Option<Stream<UnixStream>>,
}

impl Listening {
    fn stream(&mut self) -> Result<&mut Stream<UnixStream>> {
        match &mut self.stream {
            Some(stream) => Ok(stream),
            unset => Ok(unset.insert(Stream::on_socket(self.listener.accept()?.0, self.size)?)),
        }
    }
}

impl Receiver for Listening {
    fn answer(&mut self) -> Result<u64> {
        self.stream()?.answer()
    }

    fn take(&mut self) -> Result<u64> {
        self.stream()?.take()
    }
}
