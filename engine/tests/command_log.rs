//! Command logs: whole, rotated, cut short and damaged.

mod common;

use std::fs;
use std::path::{Path, PathBuf};

use common::{command, options};
use crossmem_engine::command_log::{self, CommandLogOptions, LogReader};
use crossmem_engine::record::{Buffer, FIXED_LEN};
use tempfile::TempDir;

const HEADER: usize = 16;
const FRAME: usize = 8 + FIXED_LEN + 3;

fn folder() -> (TempDir, PathBuf) {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("clog");
    (dir, path)
}

fn write(log: CommandLogOptions, numbers: impl Iterator<Item = u64>) {
    let mut monitor = options("")
        .command_log(log)
        .logging_exit(|record| record.sequence() != 9999)
        .start()
        .unwrap();
    numbers.for_each(|number| monitor.add(&command(&format!("SEQ={number} RB=abc")).as_record()));
    monitor.close().unwrap();
}

/// The records' numbers, and the remarks.
fn read(path: &Path) -> (Vec<u64>, String) {
    let (mut reader, mut numbers) = (LogReader::open([path]).unwrap(), Vec::new());
    while let Some(record) = reader.next_record().unwrap() {
        numbers.push(record.sequence());
    }
    (numbers, reader.remarks().collect())
}

#[test]
fn a_log_is_continued_and_its_exit_can_leave_records_out() {
    let (_dir, path) = folder();
    write(CommandLogOptions::new(&path), 0..5000);
    write(CommandLogOptions::new(&path), 5000..10_000);
    assert_eq!(read(&path), (Vec::from_iter(0..9999), String::new()));
}

#[test]
fn rotated_files_are_read_in_order_and_the_oldest_goes() {
    let (dir, path) = folder();
    let log = CommandLogOptions::new(&path).rotate(3, 10 * FRAME as u64);
    write(log.clone(), 0..25);
    assert_eq!(read(&path), (Vec::from_iter(0..25), String::new()));
    write(log, 25..50);
    let (numbers, remarks) = read(&path);
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 3);
    assert!(numbers.len() >= 20 && numbers == Vec::from_iter(numbers[0]..50), "{numbers:?}");
    assert!(remarks.contains("the one before it is not read"), "{remarks}");
}

#[test]
fn a_log_that_is_cut_anywhere_reads_up_to_its_last_whole_record_and_says_so() {
    let (_dir, path) = folder();
    write(CommandLogOptions::new(&path), 0..2);
    let whole = fs::read(&path).unwrap();
    for len in 0..whole.len() {
        fs::write(&path, &whole[..len]).unwrap();
        let (numbers, remarks) = read(&path);
        assert_eq!(numbers.len(), len.saturating_sub(HEADER) / FRAME);
        assert!(remarks.contains("cut short"), "{len}");
    }
}

#[test]
fn a_log_that_was_cut_can_be_continued_or_closed() {
    let (_dir, path) = folder();
    write(CommandLogOptions::new(&path), 0..3);
    let whole = fs::read(&path).unwrap();
    for (len, kept) in [(3, 0), (HEADER, 0), (HEADER + 2 * FRAME, 2), (HEADER + 2 * FRAME + 100, 2)]
    {
        fs::write(&path, &whole[..len]).unwrap();
        write(CommandLogOptions::new(&path), 7..8);
        let (numbers, remarks) = read(&path);
        assert_eq!(
            (numbers, remarks.contains("later continued")),
            ((0..kept).chain([7]).collect(), len >= HEADER)
        );
        fs::write(&path, &whole[..len]).unwrap();
        assert_eq!([(); 2].map(|()| command_log::close(&path).unwrap()), [true, false]);
        assert_eq!(read(&path), ((0..kept).collect(), String::new()));
    }
}

#[test]
fn a_changed_byte_costs_only_its_own_record() {
    let (_dir, path) = folder();
    write(CommandLogOptions::new(&path), 0..3);
    let mut bytes = fs::read(&path).unwrap();
    for index in HEADER + FRAME..HEADER + 2 * FRAME {
        bytes[index] ^= 1;
        fs::write(&path, &bytes).unwrap();
        let (numbers, remarks) = read(&path);
        assert!(
            numbers == [0, 2] && remarks.contains(&format!("{FRAME} bytes are damaged")),
            "{index}"
        );
        bytes[index] ^= 1;
    }
}

#[test]
fn buffers_are_chosen_and_cut() {
    let (_dir, path) = folder();
    let log =
        CommandLogOptions::new(&path).buffers([Buffer::Record, Buffer::Search, Buffer::Value]);
    let mut monitor =
        options("").command_log(log.max_buffer(4).max_record(FIXED_LEN + 8)).start().unwrap();
    monitor.add(&command("FB=format RB=record SB=search VB=value USERAREA=me").as_record());
    monitor.close().unwrap();
    let mut reader = LogReader::open([path]).unwrap();
    let record = reader.next_record().unwrap().unwrap();
    let buffers = [Buffer::Format, Buffer::Record, Buffer::Search, Buffer::Value, Buffer::User];
    assert_eq!(
        buffers.map(|buffer| record.buffer(buffer)),
        ["", "reco", "se", "", "me"].map(str::as_bytes)
    );
}

#[test]
fn another_file_another_version_and_a_second_writer_are_refused() {
    let (_dir, path) = folder();
    let start = || options("").command_log(CommandLogOptions::new(&path)).start();
    for (content, message) in [
        (&b"my notes"[..], "not a command log"),
        (b"XMCL\x02\0\0\0\x01\0\0\0\0\0\0\0", "version 2"),
    ] {
        fs::write(&path, content).unwrap();
        assert!(start().unwrap_err().to_string().contains(message));
        assert!(LogReader::open([&path]).unwrap_err().to_string().contains(message));
        assert_eq!(fs::read(&path).unwrap(), content);
    }
    fs::remove_file(&path).unwrap();
    let first = start().unwrap();
    assert!(start().unwrap_err().to_string().contains("another process is writing it"));
    first.close().unwrap();
}
