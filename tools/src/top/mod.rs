//! `crossmem top`

mod grid;
mod screen;
mod state;
mod tables;
#[cfg(test)]
mod tests;
mod view;

use std::io::{self, IsTerminal};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use anyhow::{Context, Result};
use crossmem::{Error, Svc};
use nix::sys::signal::{SigSet, Signal};
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use screen::Screen;
use state::State;

use crate::flags;
use crate::watch::{OpenReport, Snapshot, Watcher};

const MIN_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The time between two looks, at least 0.1
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = interval)]
    interval: Duration,
}

fn interval(text: &str) -> Result<Duration, String> {
    let interval = Some(flags::seconds(text)?).filter(|&interval| interval >= MIN_INTERVAL);
    interval.ok_or_else(|| "expected at least 0.1 seconds".into())
}

/// Each source has a thread, so that keys work while svcd or a hub is slow.
enum News {
    Look(Result<Snapshot>),
    Input(io::Result<Event>),
    Signal,
}

pub fn run(svc: &Svc, arguments: &Arguments) -> Result<()> {
    if !io::stdout().is_terminal() {
        let advice = "top needs a terminal as standard output; \
                      for scripts, use `crossmem metrics` or `crossmem ids --json`";
        return Err(Error::Invalid(advice.into()).into());
    }
    let signals =
        SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP, Signal::SIGQUIT]);
    signals.thread_block()?;
    let mut screen = Screen::enter().context("cannot set up the terminal")?;
    let (sender, news) = mpsc::channel();
    let (wishes, wished) = mpsc::channel();
    let (on_signal, on_input) = (sender.clone(), sender.clone());
    std::thread::spawn(move || signals.wait().map(|_| on_signal.send(News::Signal).is_ok()));
    std::thread::spawn(move || while on_input.send(News::Input(event::read())).is_ok() {});
    let (watcher, interval) = (Watcher::new(svc), arguments.interval);
    std::thread::spawn(move || keep_looking(watcher, interval, &wished, &sender));

    let mut state = State::new(format!("SVC {} in {}", svc.number(), svc.dir().display()));
    let mut open = None;
    loop {
        screen.draw(|frame| view::draw(frame, &mut state))?;
        match news.recv()? {
            News::Look(snapshot) => state.update(snapshot),
            News::Input(input) => match input.context("cannot read the terminal")? {
                Event::Key(key) if is_quit(key) => return Ok(()),
                Event::Key(key) => state.press(key.code),
                _ => {}
            },
            News::Signal => return Ok(()),
        }
        if open != state.open_report() {
            open = state.open_report();
            wishes.send(open.clone())?;
        }
    }
}

fn is_quit(key: KeyEvent) -> bool {
    matches!(key.code, KeyCode::Char('q') | KeyCode::Esc)
        || (key.code, key.modifiers) == (KeyCode::Char('c'), KeyModifiers::CONTROL)
}

/// Looks again after `interval`, or as soon as another report is wished for.
fn keep_looking(
    mut watcher: Watcher,
    interval: Duration,
    wished: &Receiver<Option<OpenReport>>,
    news: &Sender<News>,
) {
    let mut open = None;
    while news.send(News::Look(watcher.look(open.as_ref()))).is_ok() {
        std::thread::sleep(MIN_INTERVAL);
        match wished.recv_timeout(interval - MIN_INTERVAL) {
            Ok(wish) => open = wished.try_iter().last().unwrap_or(wish),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}
