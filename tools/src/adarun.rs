//! `crossmem adarun`: a deck becomes the command line of a hub, a nucleus or a gateway.

use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use crossmem::{Error, Svc};
use crossmem_engine::deck::Deck;
use crossmem_svcd::cli::SvcFlag;

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The file of ADARUN statements
    deck: PathBuf,
    /// Only print the effective parameters, as JSON
    #[arg(long)]
    check: bool,
    /// Further flags of `crossmem hub`, `nucleus` or `gateway`, such as --repository or --nats. --review gives a hub its ID
    #[arg(trailing_var_arg = true, allow_hyphen_values = true, value_name = "FLAGS")]
    rest: Vec<OsString>,
}

/// `None` if there is nothing more to do.
pub fn translate(flags: &SvcFlag, arguments: &Arguments) -> Result<Option<(Svc, Vec<OsString>)>> {
    let deck = Deck::read(&arguments.deck)?;
    deck.warnings().for_each(|warning| crossmem_svcd::say!("crossmem: {warning}"));
    let is_given = |flag: &str| {
        arguments.rest.iter().any(|word| word.to_string_lossy().split('=').next() == Some(flag))
    };
    if arguments.check || is_given("--check") {
        return Ok(std::io::stdout().write_all(deck.to_json().as_bytes()).map(|()| None)?);
    }
    let value = |keyword| {
        deck.word(keyword)
            .map_or_else(|| deck.number(keyword).unwrap_or(0).to_string(), str::to_owned)
    };
    let mut keywords = vec!["NC", "NAB", "CT", "FORCE", "LOCAL"];
    keywords.extend(deck.gives("LU").then_some("LU"));
    let mut rest = arguments.rest.clone();
    let (command, id) = match deck.word("PROGRAM").unwrap_or_default() {
        "ADAREV" => {
            keywords.extend(["REVLOGBMAX", "REVLOGMAX"].into_iter().filter(|one| deck.gives(one)));
            let of_deck = deck.number("REVIEW").map(|id| id.to_string());
            let lack = "a hub needs its ID: put REVIEW=202 in the deck, or add --review 202";
            ("hub", Some(take_hub_id(&mut rest).or(of_deck).ok_or(Error::Invalid(lack.into()))?))
        }
        "ADANUC" => {
            keywords.extend(["NUCID", "REVIEW", "REVFILTER", "REVLOGBMAX", "REVLOGMAX"]);
            ("nucleus", Some(value("DBID")))
        }
        "NETWRK" => {
            // A gateway's pools are larger by default than a target's.
            keywords = ["NC", "NAB"].into_iter().filter(|keyword| deck.gives(keyword)).collect();
            ("gateway", None)
        }
        other => {
            return Err(Error::Invalid(format!(
                "PROGRAM={other} starts nothing here; ADAREV is a hub, ADANUC a nucleus and NETWRK a gateway"
            ))
            .into());
        }
    };
    let mut settings = Vec::new();
    settings.extend(id.is_none().then(|| ("--node".into(), value("TARGETID"))));
    if let Some(id) = id.as_ref().filter(|_| value("LOGGING") == "YES") {
        keywords.extend(["NCLOG", "CLOGBMAX", "CLOGMAX"]);
        let buffers = ["LOGFB", "LOGRB", "LOGSB", "LOGVB", "LOGIB", "LOGMB"];
        let letters =
            buffers.map(|keyword| if value(keyword) == "YES" { &keyword[3..4] } else { "-" });
        let member =
            if deck.gives("NUCID") { format!("-{}", value("NUCID")) } else { String::new() };
        settings.push(("--clog-buffers".into(), letters.concat()));
        settings.push(("--clog".into(), format!("{command}-{id}{member}.clog")));
    }
    settings.extend(
        keywords
            .into_iter()
            .map(|keyword| (format!("--{}", keyword.to_lowercase()), value(keyword))),
    );
    let from_deck = settings
        .iter()
        .filter(|setting| !is_given(&setting.0))
        .map(|(flag, value)| format!("{flag}={value}"));
    let words = ["crossmem".into(), command.into()]
        .into_iter()
        .chain(id)
        .chain(from_deck)
        .map(OsString::from);
    if is_given("--svc") || is_given("--idtname") {
        return Err(Error::Invalid("put --svc and --idtname before the other flags".into()).into());
    }
    let number = deck.number("SVC").filter(|_| deck.gives("SVC")).map(|number| number as u8);
    Ok(Some((flags.svc_or(number, deck.word("IDTNAME")), words.chain(rest).collect())))
}

/// Takes `--review ID` out of the flags.
fn take_hub_id(flags: &mut Vec<OsString>) -> Option<String> {
    let at = flags
        .iter()
        .position(|word| word.to_string_lossy().split('=').next() == Some("--review"))?;
    match flags.remove(at).to_string_lossy().split_once('=') {
        Some((_, id)) => Some(id.into()),
        None => (at < flags.len()).then(|| flags.remove(at).to_string_lossy().into()),
    }
}
