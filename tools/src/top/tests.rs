//! What the screen shows.

use std::time::Instant;

use ratatui::Terminal;
use ratatui::backend::TestBackend;
use ratatui::crossterm::event::KeyCode;

use super::state::State;
use super::view;
use crate::watch::example;

fn after_two_looks(job: &str) -> State {
    let (mut state, start) = (State::new("SVC 249".into()), Instant::now());
    [1, 3].into_iter().for_each(|second| state.update(Ok(example(start, second, job))));
    state
}

/// The lines of the screen, with one space between words.
fn screen(state: &mut State, width: u16, height: u16) -> Vec<String> {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    let drawn = terminal.draw(|frame| view::draw(frame, state)).unwrap();
    let line = |y| {
        let line = String::from_iter((0..width).map(|x| drawn.buffer[(x, y)].symbol()));
        Vec::from_iter(line.trim_end_matches('─').split_whitespace()).join(" ")
    };
    (0..height).map(line).collect()
}

#[test]
fn a_hundred_columns_show_every_figure() {
    assert_eq!(
        screen(&mut after_two_looks("hub"), 100, 24)[1..7],
        [
            "ID JOB PID STATE CLIENTS MSG/S B/S QUEUE OLDEST Q.MAX POOL P.MAX BYTES TIMEOUTS FAILED DROPS",
            "202 hub 41 active 1 2.5M 3.1M 12/200 40ms 150 2/16 9 8K 3 0 5",
            "300 hub 0 stale 0 0 0 0/200 - 0 0/16 0 0 0 0 -",
            "Clients of 202",
            "PID JOB UID MSG/S MESSAGES QUEUE BYTES TIMEOUTS",
            "4242 hub 0 1.5k 4500 0 0 0",
        ]
    );
}

#[test]
fn a_small_screen_drops_whole_columns_and_follows_the_choice() {
    let mut state = after_two_looks("hub");
    assert_eq!(screen(&mut state, 18, 2), ["ID MSG/S QUEUE", "202 2.5M 12/200"]);
    state.press(KeyCode::Down);
    assert_eq!(screen(&mut state, 18, 2)[1], "300 0 0/200");
}

#[test]
fn tab_visits_a_hubs_panes_and_a_report_scrolls_under_its_header() {
    let mut state = after_two_looks("hub");
    let mut pane_after = |key| {
        state.press(key);
        screen(&mut state, 60, 6).split_off(3)
    };
    assert_eq!(pane_after(KeyCode::Tab)[2], "1 active 70 210 5");
    assert_eq!(pane_after(KeyCode::Tab)[2], "by-file running 9 Files");
    let row = |file, sum| format!("file {file}{}…{} {sum}", ".".repeat(26), ".".repeat(16));
    assert_eq!(pane_after(KeyCode::Tab)[1..], ["RB SUM(IOS)", &row(12, 4)]);
    for _ in 0..2 {
        assert_eq!(pane_after(KeyCode::PageDown)[1..], ["RB SUM(IOS)", &row(13, 5)]);
    }
    assert_eq!(pane_after(KeyCode::Down)[..2], ["Clients of 300", "No clients"]);
}

#[test]
fn a_count_that_begins_anew_gives_no_rate() {
    let mut state = after_two_looks("hub");
    state.update(Ok(example(Instant::now(), 2, "hub")));
    assert_eq!(screen(&mut state, 18, 2)[1], "202 - 12/200");
}

#[test]
fn no_size_or_name_breaks_the_screen() {
    let mut state = after_two_looks("\u{1b}[2J漢字\u{9b}\n");
    state.place = "\u{1b}]0;title\u{7}".into();
    for _ in state.panes() {
        for width in [0, 1, 2, 5, 19, 40, 200] {
            for height in 0..12 {
                assert!(!screen(&mut state, width, height).concat().contains(char::is_control));
            }
        }
        state.press(KeyCode::Tab);
    }
}
