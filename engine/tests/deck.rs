//! ADARUN decks.

mod common;

use crossmem_engine::deck::Deck;
use proptest::prelude::*;

fn deck(text: &str) -> Deck {
    Deck::parse(text.as_bytes()).unwrap()
}

const SAMPLE: &str = "* THE HUB
  ADARUN PROG=ADAREV, FORCE=YES, REVIEW=202   A COMMENT
ADARUN NC=X'12C',NAB=2K,

ADARUN AREXCLUDE=199,231,LBP=80K,DEVICE=(3390,8),UEX5=MINE,CT=5, ANOTHER COMMENT
";

#[test]
fn a_deck_gives_its_values_and_the_defaults() {
    let deck = deck(&SAMPLE.replace(", ANOTHER COMMENT", ""));
    let json: serde_json::Value = serde_json::from_str(&deck.to_json()).unwrap();
    let expected = serde_json::json!({
        "PROGRAM": "ADAREV", "FORCE": "YES", "REVIEW": 202, "NC": 300, "NAB": 2048, "CT": 5,
        "LU": 2048 * 4096, "SVC": 249, "LOCAL": "YES", "REVLOGBMAX": 5120, "NCLOG": 0,
    });
    expected
        .as_object()
        .unwrap()
        .iter()
        .for_each(|(key, value)| assert_eq!(json[key], *value, "{key}"));
    let warnings = Vec::from_iter(deck.warnings());
    let [exits, idle] = warnings[..] else { panic!("{warnings:?}") };
    assert!(exits.ends_with("function: UEX5") && idle.ends_with("AREXCLUDE, DEVICE, LBP"));
}

#[test]
fn every_way_of_saving_reads_the_same() {
    let sample = SAMPLE.replace(" ANOTHER COMMENT", " NOTE");
    for bytes in common::saved_forms(&sample) {
        assert_eq!(Deck::parse(&bytes).unwrap().to_json(), deck(SAMPLE).to_json());
    }
}

#[test]
fn synonyms_and_abbreviations_stand_for_their_keywords() {
    let deck = deck(
        "ADARUN DB=7,REVIEWHUBID=9,LOGBMAX=100,FO=STALE,LOC=NO,NA=3\nADARUN NUC=2,LOGG=YES,SV=45",
    );
    let numbers = ["DBID", "REVIEW", "REVLOGBMAX", "NAB", "NUCID", "SVC"]
        .map(|key| deck.number(key).unwrap());
    assert_eq!(numbers, [7, 9, 100, 3, 2, 45]);
    assert_eq!(
        ["FORCE", "LOCAL", "LOGGING"].map(|key| deck.word(key).unwrap()),
        ["STALE", "NO", "YES"]
    );
}

#[test]
fn an_error_names_the_line_the_column_and_what_is_allowed() {
    for (text, message) in [
        ("*\nADARUN NC=5", "line 2, column 8: NC is \"5\", but must be a number from 20 to 32767"),
        (
            "ADARUN DB=1, FORCE=MAYBE",
            "column 14: FORCE is \"MAYBE\", but must be one of YES, NO, STALE",
        ),
        ("ADARUN FROCE=YES", "\"FROCE\" is not a keyword; did you mean FORCE?"),
        ("ADARUN NCLOG=1", "must be 0 or a number from 2 to 8"),
        ("ADARUN NC=200,300", "NC is \"200,300\""),
        ("ADARUN NC=", "NC is \"\""),
        ("ADARUN NC = 200", "must be written KEYWORD=value"),
        ("ADARUN NC=200,FORCE", "must be written KEYWORD=value"),
        ("ADARUN NC=200,\n  NAB=5", "line 2, column 3: a statement begins with ADARUN"),
        ("ADARUN DEVICE=(3390", "lacks its closing"),
        ("ADARUN NAB=1,LU=4097", "column 14: LU is 4097, but must be at most NAB x 4096"),
        ("ADARUN REVLOGBMAX=15000", "at least REVLOGBMAX + 2000"),
        ("ADARUN PROG=ADAREV,REVIEW=NO", "a hub needs its ID in REVIEW"),
        ("ADARUN PROG=ADANUC,DB=5,REVIEW=5", "must differ from DBID"),
        ("ADARUN IDTNAME=ADA../..", "ADA and five letters or digits"),
        ("ADARUN NC=\x1b[2J", "\\u{1b}[2J"),
        ("* NOTHING", "no ADARUN statement"),
        (&"*".repeat((1 << 20) + 1), "larger than the limit"),
    ] {
        let error = Deck::parse(text.as_bytes()).unwrap_err();
        assert!(error.is_invalid() && error.to_string().contains(message), "{error}");
    }
}

#[test]
fn an_entry_is_never_cut_at_column_72() {
    let ending_at = |column: usize, entry: &str| format!("ADARUN{entry:>0$}", column - 6);
    for text in [
        ending_at(72, "NC=2000"),
        ending_at(72, "NC=2000") + "00000100",
        ending_at(72, "NC=2000,") + "SEQ00100",
    ] {
        assert_eq!(deck(&text).number("NC"), Some(2000));
    }
    for text in [
        ending_at(73, "NC=2000"),
        ending_at(72, "NC=2000,") + "NAB=5",
        ending_at(80, "NC=2000"),
        ending_at(75, "FORCE=YES"),
    ] {
        let error = Deck::parse(text.as_bytes()).unwrap_err().to_string();
        assert!(error.contains("column 72"), "{error}");
    }
}

#[test]
fn what_the_author_may_not_have_meant_is_pointed_out() {
    let deck = deck("ADARUN NC=300 NAB=5\nADARUN NC=400");
    assert_eq!((deck.number("NC"), deck.number("NAB")), (Some(400), Some(16)));
    let warnings = Vec::from_iter(deck.warnings());
    assert!(
        warnings[0].starts_with("line 1, column 15") && warnings[1].contains("replaces"),
        "{warnings:?}"
    );
}

proptest! {
    #![proptest_config(common::seeded(500))]

    #[test]
    fn any_layout_gives_the_values_or_names_column_72(
        values in (20..32_768_u64, 1..1000_u64, 1..65_536_u64),
        gaps in prop::array::uniform3(prop::sample::select(vec![",", ", ", ",\nADARUN ", " NOTE\n ADARUN ", "\n*\nADARUN  "])),
        indent in 0..60_usize,
    ) {
        let (nc, nab, dbid) = values;
        let text = format!("{:indent$}ADARUN CT=9{}NC={nc}{}NAB=X'{nab:X}'{}DB={dbid}", "", gaps[0], gaps[1], gaps[2]);
        match Deck::parse(text.as_bytes()) {
            Ok(deck) => prop_assert_eq!(["NC", "NAB", "DBID"].map(|key| deck.number(key).unwrap()), [nc, nab, dbid]),
            Err(error) => prop_assert!(error.to_string().contains("column 72") && text.lines().any(|line| line.len() > 72)),
        }
    }

    #[test]
    fn any_text_gives_a_deck_or_a_printable_error(text in "(ADARUN |NC|DB|=|,| |'|\\(|\\)|X|9|\n|é|\x1b| {60}){0,30}") {
        if let Err(error) = Deck::parse(text.as_bytes()) {
            prop_assert!(!error.to_string().contains(char::is_control));
        }
    }
}
