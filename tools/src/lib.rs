//! The `crossmem` command. It is a library only so that the system tests can build it too,
//! and is not a stable interface.
//!
//! It holds flags and output, and the release profile does not optimise it. Work that is done
//! for each message or record belongs in the other crates, in functions that are not generic.

#![warn(clippy::print_stdout, clippy::print_stderr, reason = "they panic on a closed output")]
#![forbid(unsafe_code)]

mod adarun;
mod analyze;
mod batch;
mod bytes;
mod call;
mod completions;
mod demo;
mod echo;
mod feed;
mod flags;
mod following;
#[cfg(feature = "gateway")]
mod gateway;
#[cfg(feature = "sqlite")]
mod history;
mod hub;
mod ids;
mod input;
mod metrics;
mod missing;
mod monitor_flags;
mod nucleus;
mod oper;
mod output;
mod progress;
mod publish;
#[cfg(feature = "record")]
mod recording;
mod report;
mod subscribe;
#[cfg(feature = "top")]
mod top;
mod topics;
mod type_column;
// Some of its figures only `top` shows.
#[cfg_attr(not(feature = "top"), allow(dead_code))]
mod watch;

use std::ffi::OsString;
use std::io::ErrorKind;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use crossmem::Svc;
use crossmem_svcd::{cli, server};

/// Calls, streams and topics between the processes of one machine, through shared memory.
///
/// An installation's runtime folder is $CROSSMEM_DIR, or else /tmp/crossmem-UID.
#[derive(Parser)]
#[command(name = "crossmem", version)]
struct Arguments {
    #[command(flatten)]
    svc: cli::SvcFlag,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Stream log records to a hub in a private installation, and show a timeout
    Demo(demo::Arguments),
    /// Run the daemon
    Svcd(cli::DaemonFlags),
    /// Show the ID table
    Ids(ids::Arguments),
    /// Watch targets, clients, topics, rates and a hub's reports, live
    #[cfg(feature = "top")]
    Top(top::Arguments),
    /// Print the figures of `top` for Prometheus, or serve them
    Metrics(metrics::Arguments),
    /// Run a target that replies with the request
    Echo(echo::Arguments),
    /// Send standard input as one call, and print the reply
    Call(call::Arguments),
    /// Show the topics, and their publishers and subscribers
    Topics(topics::Arguments),
    /// Publish each line of standard input on a topic
    Publish(publish::Arguments),
    /// Print a line for each message of a topic
    Subscribe(subscribe::Arguments),
    /// Write the messages of topics to an MCAP file
    #[cfg(feature = "record")]
    Record(recording::RecordArguments),
    /// Publish the messages of an MCAP file
    #[cfg(feature = "record")]
    Replay(recording::ReplayArguments),
    /// Find the costliest statements of a PostgreSQL log, or run any report over a trace
    Analyze(analyze::Arguments),
    /// Run a hub, which keeps reports on the log records that it is sent
    Hub(hub::Arguments),
    /// Log each row of a trace, or each statement of a PostgreSQL log, to a hub
    Nucleus(nucleus::Arguments),
    /// Print one of a hub's running reports
    Report(report::Arguments),
    /// Give a hub or a nucleus an operator command, such as DCLIENT=ALL
    Oper(oper::Arguments),
    /// Start the hub, nucleus or gateway that an ADARUN deck describes
    Adarun(adarun::Arguments),
    /// Run reports over a command log
    Batch(batch::Arguments),
    /// View, compress or delete stored history
    #[cfg(feature = "sqlite")]
    #[command(subcommand)]
    History(history::Action),
    /// Join this machine to others, over NATS
    #[cfg(feature = "gateway")]
    Gateway(Box<crossmem_gateway::Options>),
    /// Measure this machine: crossmem against a bare ring, a Unix socket and a pipe
    #[cfg(feature = "bench")]
    Bench(crossmem_harness::Options),
    /// Check the guarantees while processes are killed, stopped and forced out at random
    #[cfg(feature = "torture")]
    Torture(crossmem_torture::Options),
    /// Print a shell's completion script
    Completions(completions::Arguments),
    #[command(flatten)]
    Missing(missing::Missing),
}

impl Command {
    /// Whether it is a server, or runs a library that has warnings to give.
    fn logs(&self) -> bool {
        match self {
            Self::Svcd(_) | Self::Echo(_) | Self::Hub(_) | Self::Nucleus(_) | Self::Metrics(_) => {
                true
            }
            Self::Analyze(_) | Self::Batch(_) | Self::Oper(_) => true,
            #[cfg(feature = "sqlite")]
            Self::History(_) => true,
            #[cfg(feature = "gateway")]
            Self::Gateway(_) => true,
            _ => false,
        }
    }
}

/// Runs the command with this process's arguments.
pub fn main() -> ExitCode {
    let program = std::env::current_exe().ok().map(|program| vec![program.into()]);
    main_within(program, std::env::args_os().collect()).into()
}

/// The same as part of another program, which `own_words` start again. It gives the exit status.
pub fn main_within(own_words: Option<Vec<OsString>>, arguments: Vec<OsString>) -> u8 {
    server::installation::end_with_parent();
    if let Some(words) = own_words {
        crossmem::bring_svcd([&words[..], &["svcd".into()]].concat());
        let _ = server::installation::OWN_WORDS.set(words);
    }
    let Arguments { svc, command } = Arguments::parse_from(arguments);
    let Err(error) = run(&svc, svc.svc(), command) else { return 0 };
    // Whoever reads the output has had enough.
    if error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
        && error.chain().len() == 1
    {
        return 0;
    }
    crossmem_svcd::say!("crossmem: {error:#}");
    let is_invalid = error.downcast_ref().is_some_and(crossmem_engine::Error::is_invalid);
    if is_invalid { 2 } else { error.downcast_ref().map_or(1, cli::exit_code) }
}

fn run(flags: &cli::SvcFlag, svc: Svc, command: Command) -> Result<()> {
    if command.logs() {
        server::log_to_stderr();
    }
    match command {
        Command::Demo(arguments) => demo::run(&arguments),
        Command::Svcd(flags) => Ok(cli::run(&svc, &flags)?),
        Command::Ids(arguments) => ids::run(&svc, &arguments),
        #[cfg(feature = "top")]
        Command::Top(arguments) => top::run(&svc, &arguments),
        Command::Metrics(arguments) => metrics::run(&svc, &arguments),
        Command::Echo(arguments) => echo::run(&svc, &arguments),
        Command::Call(arguments) => call::run(&svc, &arguments),
        Command::Topics(arguments) => topics::run(&svc, &arguments),
        Command::Publish(arguments) => publish::run(&svc, &arguments),
        Command::Subscribe(arguments) => subscribe::run(&svc, &arguments),
        #[cfg(feature = "record")]
        Command::Record(arguments) => recording::record(&svc, &arguments),
        #[cfg(feature = "record")]
        Command::Replay(arguments) => recording::replay(&svc, &arguments),
        Command::Analyze(arguments) => analyze::run(&arguments),
        Command::Hub(arguments) => hub::run(&svc, &arguments),
        Command::Nucleus(arguments) => nucleus::run(&svc, &arguments),
        Command::Report(arguments) => report::run(&svc, &arguments),
        #[cfg(feature = "bench")]
        Command::Bench(options) => {
            crossmem_harness::run(&options, crossmem_harness::MONITORED, &["bench"])
        }
        Command::Oper(arguments) => oper::run(&svc, &arguments),
        Command::Adarun(arguments) => match adarun::translate(flags, &arguments)? {
            Some((svc, words)) => run(flags, svc, Arguments::parse_from(words).command),
            None => Ok(()),
        },
        #[cfg(feature = "gateway")]
        Command::Gateway(options) => gateway::run(&svc, &options),
        Command::Batch(arguments) => batch::run(&arguments),
        #[cfg(feature = "sqlite")]
        Command::History(action) => history::run(&action),
        #[cfg(feature = "torture")]
        Command::Torture(options) => crossmem_torture::run(&options),
        Command::Completions(arguments) => completions::run(Arguments::command(), &arguments),
        Command::Missing(command) => Err(command.refusal().into()),
    }
}
