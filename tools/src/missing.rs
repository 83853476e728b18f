//! Stand-ins for the commands whose features this build lacks. Each says what it needs.

use clap::error::ErrorKind;
use clap::{Arg, ArgMatches, Command, FromArgMatches, Subcommand, value_parser};

/// Each optional command, its feature, and whether this build has it.
const OPTIONAL: [(&str, &str, bool); 7] = [
    ("top", "top", cfg!(feature = "top")),
    ("history", "sqlite", cfg!(feature = "sqlite")),
    ("record", "record", cfg!(feature = "record")),
    ("replay", "record", cfg!(feature = "record")),
    ("gateway", "gateway", cfg!(feature = "gateway")),
    ("bench", "bench", cfg!(feature = "bench")),
    ("torture", "torture", cfg!(feature = "torture")),
];

pub struct Missing {
    command: &'static str,
    feature: &'static str,
}

impl Missing {
    fn all() -> impl Iterator<Item = Self> {
        let missing = OPTIONAL.into_iter().filter(|&(_, _, is_built)| !is_built);
        missing.map(|(command, feature, _)| Self { command, feature })
    }

    pub fn refusal(&self) -> crossmem::Error {
        let Self { command, feature } = self;
        crossmem::Error::Invalid(format!(
            "{command} needs the feature `{feature}`, which this build lacks; build with --features {feature}"
        ))
    }

    /// It takes any arguments, so that no complaint about them hides the refusal.
    fn stand_in(self) -> Command {
        let rest = Arg::new("rest").num_args(0..).allow_hyphen_values(true).hide(true);
        Command::new(self.command)
            .about(format!("Not in this build: needs the feature `{}`", self.feature))
            .disable_help_flag(true)
            .arg(rest.value_parser(value_parser!(std::ffi::OsString)))
    }
}

impl FromArgMatches for Missing {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given = Self::all().find(|missing| Some(missing.command) == matches.subcommand_name());
        given.ok_or_else(|| clap::Error::new(ErrorKind::InvalidSubcommand))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|given| *self = given)
    }
}

impl Subcommand for Missing {
    fn augment_subcommands(command: Command) -> Command {
        command.subcommands(Self::all().map(Self::stand_in))
    }

    fn augment_subcommands_for_update(command: Command) -> Command {
        Self::augment_subcommands(command)
    }

    fn has_subcommand(name: &str) -> bool {
        Self::all().any(|missing| missing.command == name)
    }
}
