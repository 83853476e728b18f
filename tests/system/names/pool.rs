//! The example pools, while each of their processes is killed in turn.

use std::collections::BTreeMap;

use nix::sys::signal::{Signal, kill};

use super::*;

const KILLS: usize = 100;
const BATCH: u64 = 200;

struct Pool {
    /// Two workers, and the caller.
    processes: Vec<Process>,
    site: Site,
    command: fn(&[&str]) -> Command,
    next_number: u64,
    runs: BTreeMap<u64, u32>,
    outcomes: BTreeMap<u64, String>,
}

/// But for one that a kill has cut off.
fn lines(process: &Process) -> Vec<String> {
    let text = String::from_utf8(process.output()).unwrap();
    text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n')).map(Into::into).collect()
}

impl Pool {
    fn start(&self, index: usize) -> Process {
        self.site.spawn(alone((self.command)(if index < 2 { &["worker"] } else { &[] })))
    }

    fn feed(&mut self) {
        let numbers = self.next_number..self.next_number + BATCH;
        self.next_number = numbers.end;
        self.processes[2].feed(String::from_iter(numbers.map(|number| format!("{number}\n"))));
    }

    /// Until each worker has had calls that were made from now on.
    fn recover(&mut self) {
        let first = self.next_number;
        until("every worker gets work", || {
            self.feed();
            let last = format!("{} ", self.next_number - 1);
            until("the caller is through", || {
                lines(&self.processes[2]).last().is_some_and(|line| line.starts_with(&last))
            });
            let works = |worker| {
                lines(worker).last().is_some_and(|line| line.parse::<u64>().unwrap() >= first)
            };
            self.processes[..2].iter().all(works)
        });
    }

    fn bury(&mut self, index: usize) {
        assert!(!self.processes[index].has_ended(), "{}", self.processes[index].log());
        self.processes[index].kill();
        for line in lines(&self.processes[index]) {
            match line.split_once(' ') {
                None => *self.runs.entry(line.parse().unwrap()).or_default() += 1,
                Some((number, outcome)) => {
                    assert!(self.outcomes.insert(number.parse().unwrap(), outcome.into()).is_none())
                }
            }
        }
    }
}

fn each_call_is_answered_once_or_reported(command: fn(&[&str]) -> Command) {
    let (processes, runs, outcomes) = Default::default();
    let mut pool =
        Pool { processes, site: Site::without_svcd(), command, next_number: 0, runs, outcomes };
    pool.processes = (0..3).map(|index| pool.start(index)).collect();
    for victim in (0..KILLS).map(|kill| kill % 4) {
        pool.recover();
        until("svcd runs", || pool.site.svcd_pid().is_some());
        (0..3).for_each(|_| pool.feed());
        if victim == 3 {
            kill(pool.site.svcd_pid().unwrap(), Signal::SIGKILL).unwrap();
        } else {
            pool.bury(victim);
            pool.processes[victim] = pool.start(victim);
        }
    }
    pool.recover();
    (0..3).rev().for_each(|index| pool.bury(index));
    assert!(pool.runs.values().all(|&runs| runs == 1), "a call has run twice");
    let doubtful = pool.outcomes.values().filter(|outcome| *outcome == "may have run").count();
    assert!(
        doubtful <= KILLS / 2,
        "{doubtful} calls were lost to the deaths of {} workers",
        KILLS / 2
    );
    for (number, outcome) in pool.outcomes.iter().filter(|(_, outcome)| *outcome != "may have run")
    {
        assert_eq!((outcome, pool.runs.get(number)), (&(number * number).to_string(), Some(&1)));
    }
}

#[test]
fn in_rust() {
    each_call_is_answered_once_or_reported(|words| {
        program(env!("CARGO_BIN_EXE_pool-tested"), &words.join(" "))
    });
}

#[test]
fn in_python() {
    assert!(include_str!("../../../bindings/python/examples/pool.py").lines().count() <= 25);
    each_call_is_answered_once_or_reported(|words| python::example("pool.py", words));
}
