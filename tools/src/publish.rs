//! `crossmem publish`

use std::io::{BufRead, Cursor, Read};

use anyhow::{Context, Result, bail};
use crossmem::Svc;
use crossmem_svcd::server::EndSignals;

use crate::flags::PublisherFlags;

const MAX_MESSAGE: u64 = 1 << 30;
const UTF8_BOM: &[u8] = "\u{feff}".as_bytes();

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The topic
    name: String,
    /// Publish all of standard input as one message, byte for byte
    #[arg(long)]
    raw: bool,
    /// Keep the last N messages for later subscribers, and stay until SIGTERM or SIGINT
    #[arg(long, value_name = "N", default_value_t = 0)]
    retain: u32,
    #[command(flatten)]
    publisher: PublisherFlags,
}

pub fn run(svc: &Svc, arguments: &Arguments) -> Result<()> {
    // What has been published stays readable, so there is nothing to finish.
    EndSignals::hold()?.on_arrival(|| std::process::exit(0));
    let options =
        arguments.publisher.options(svc, &arguments.name, "publish").retain(arguments.retain);
    let publisher = arguments.publisher.open(&options)?;
    if arguments.raw {
        publisher.publish(&read_whole(std::io::stdin().lock())?)?;
    } else {
        for_each_line(std::io::stdin().lock(), |line| Ok(publisher.publish(line)?))?;
    }
    if arguments.retain > 0 {
        loop {
            std::thread::park();
        }
    }
    Ok(())
}

fn read_whole(input: impl Read) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    input.take(MAX_MESSAGE + 1).read_to_end(&mut bytes).context("cannot read standard input")?;
    if bytes.len() as u64 > MAX_MESSAGE {
        bail!("response 152: the input exceeds 1 GiB; publish it in parts");
    }
    Ok(bytes)
}

/// Gives each line as it comes, without its ending or a byte order mark.
fn for_each_line(mut input: impl BufRead, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    let mut input: Box<dyn BufRead> =
        match input.fill_buf().context("cannot read standard input")? {
            [0xff, 0xfe, ..] => Box::new(from_utf16(&read_whole(input)?, u16::from_le_bytes)?),
            [0xfe, 0xff, ..] => Box::new(from_utf16(&read_whole(input)?, u16::from_be_bytes)?),
            _ => Box::new(input),
        };
    let mut line = Vec::new();
    for number in 1_u64.. {
        line.clear();
        if (&mut input)
            .take(MAX_MESSAGE + 2)
            .read_until(b'\n', &mut line)
            .context("cannot read standard input")?
            == 0
        {
            break;
        }
        let text = line.strip_prefix(UTF8_BOM).filter(|_| number == 1).unwrap_or(&line);
        let text =
            text.strip_suffix(b"\n").map_or(text, |text| text.strip_suffix(b"\r").unwrap_or(text));
        if text.len() as u64 > MAX_MESSAGE {
            bail!("response 152: line {number} exceeds 1 GiB; publish it in parts");
        }
        take(text)?;
    }
    Ok(())
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Cursor<String>> {
    let (units, rest) = bytes.as_chunks();
    let text = char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<String, _>>();
    let text = text.ok().filter(|_| rest.is_empty());
    text.map(Cursor::new).context("the input begins as UTF-16, but is not; for bytes, use --raw")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(input: &[u8]) -> Result<Vec<Vec<u8>>> {
        let mut lines = Vec::new();
        let keep = |line: &[u8]| {
            lines.push(line.to_vec());
            Ok(())
        };
        for_each_line(input, keep).map(|()| lines)
    }

    #[test]
    fn text_reads_the_same_however_it_was_saved() {
        let saved = "\u{feff}ü\r\n\r\nb";
        let wide = |bytes: fn(u16) -> [u8; 2]| Vec::from_iter(saved.encode_utf16().flat_map(bytes));
        for input in
            ["ü\n\nb\n".into(), saved.into(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)]
        {
            assert_eq!(lines(&input).unwrap(), ["ü".as_bytes(), b"", b"b"]);
        }
        assert_eq!(lines(b"\xff\0\n").unwrap(), [b"\xff\0"]);
        assert!(lines(b"\xff\xfea").unwrap_err().to_string().contains("UTF-16"));
    }
}
