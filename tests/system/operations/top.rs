//! `crossmem top` on a pseudo-terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;

use nix::fcntl::{FcntlArg, FdFlag, OFlag, fcntl};
use nix::pty::{Winsize, openpty};
use nix::sys::signal::Signal;
use nix::sys::termios::tcgetattr;
use nix::unistd::setsid;

use crate::fixture::*;

const LEAVE_SCREEN_AND_SHOW_CURSOR: &str = "\u{1b}[?1049l\u{1b}[?25h";

struct Terminal {
    master: File,
    slave: File,
    output: Vec<u8>,
}

impl Terminal {
    fn new() -> Self {
        let pty = openpty(&Winsize { ws_row: 24, ws_col: 80, ws_xpixel: 0, ws_ypixel: 0 }, None);
        let [master, slave] = pty.map(|pty| [pty.master, pty.slave].map(File::from)).unwrap();
        for end in [&master, &slave] {
            fcntl(end, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC)).unwrap();
        }
        fcntl(&master, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).unwrap();
        Self { master, slave, output: Vec::new() }
    }

    fn top(&self, site: &Site) -> Process {
        self.run(site, "top --interval 0.1")
    }

    fn run(&self, site: &Site, arguments: &str) -> Process {
        let slave = self.slave.as_raw_fd();
        let take_terminal = move || {
            setsid()?;
            // SAFETY: the descriptor is open, and none of these calls takes a pointer.
            let results = unsafe {
                [libc::ioctl(slave, libc::TIOCSCTTY, 0), libc::dup2(slave, 0), libc::dup2(slave, 1)]
            };
            results.into_iter().try_for_each(|result| nix::errno::Errno::result(result).map(drop))
        };
        // SAFETY: the closure makes only system calls.
        site.spawn(unsafe { before_exec(crossmem(arguments), take_terminal) })
    }

    /// Only cells that change are drawn, so `word` must come where there were blanks.
    #[track_caller]
    fn until_drawn(&mut self, word: &str) {
        until(&format!("{word:?} is drawn"), || {
            // It fails when there is no more for now.
            let _ = self.master.read_to_end(&mut self.output);
            String::from_utf8_lossy(&self.output).contains(word)
        });
    }
}

#[test]
fn the_terminal_is_restored_after_each_way_out_even_while_svcd_is_stopped() {
    let mut site = Site::new();
    site.svcd().freeze();
    let keys = [b"q", b"\x03"].map(Ok);
    let signals = [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP, Signal::SIGQUIT].map(Err);
    for way_out in keys.into_iter().chain(signals) {
        let mut terminal = Terminal::new();
        let modes = tcgetattr(&terminal.slave).unwrap();
        let mut top = terminal.top(&site);
        terminal.until_drawn("quit");
        assert_ne!(tcgetattr(&terminal.slave).unwrap(), modes);
        match way_out {
            Ok(key) => terminal.master.write_all(key).unwrap(),
            Err(signal) => top.signal(signal),
        }
        terminal.until_drawn(LEAVE_SCREEN_AND_SHOW_CURSOR);
        top.succeeds();
        assert_eq!(tcgetattr(&terminal.slave).unwrap(), modes);
    }
}

#[test]
fn a_table_fits_the_terminal_and_keeps_its_figures() {
    let site = Site::without_svcd();
    let row = |index| format!("{}t{index},{index}\n", "SELECT a FROM ".repeat(40));
    site.write("trace", format!("RB,ADADURA\n{}", String::from_iter((1..=30).map(row))));
    let mut terminal = Terminal::new();
    terminal.run(&site, "analyze trace").exits(0, &["30 rows in all"]);
    terminal.until_drawn(" 11.000000\r\n");
    let shown = String::from_utf8_lossy(&terminal.output);
    assert_eq!(Vec::from_iter(shown.lines().map(|line| line.chars().count())), [80; 21], "{shown}");
    assert!(shown.lines().nth(1).unwrap().ends_with("t30              1     30.000000"), "{shown}");
}

#[test]
fn top_shows_a_hubs_running_report() {
    let site = Site::new();
    let _hub = site.serve("hub 7");
    site.run("nucleus 1 --review 7")
        .feed("CMD,FILE,FILENAME\nL3,1,ORDERS\n")
        .end_input()
        .succeeds();
    let mut terminal = Terminal::new();
    let _top = terminal.top(&site);
    terminal.until_drawn("TIMEOUTS");
    // On through the nuclei and the list of reports, to the first of them.
    terminal.master.write_all(b"\t\t").unwrap();
    terminal.until_drawn("exceptional");
    terminal.master.write_all(b"\t").unwrap();
    terminal.until_drawn("ORDERS");
}

#[test]
fn top_names_a_topics_slow_subscriber() {
    let site = Site::new();
    let _target = site.serve("echo 7");
    let _slow =
        crossmem::Subscriber::options("camera").svc(&site.svc).job("sluggard").create().unwrap();
    let publisher = crossmem::Publisher::options("camera").svc(&site.svc).create().unwrap();
    publisher.publish(b"").unwrap();
    let mut terminal = Terminal::new();
    let _top = terminal.top(&site);
    ["TIMEOUTS", "camera", "sluggard"].into_iter().for_each(|word| terminal.until_drawn(word));
    terminal.master.write_all(b"j").unwrap();
    terminal.until_drawn("RECEIVED");
}

#[test]
fn without_a_terminal_top_says_what_to_use_instead() {
    Site::without_svcd().run("top").exits(2, &["needs a terminal", "crossmem metrics"]);
}
