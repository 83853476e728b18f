//! Traces that other programs have written: exports with their own columns, and PostgreSQL's logs.

use crossmem_engine::record::Field;
use crossmem_engine::trace::{Mapping, TraceOptions, TraceReader};

fn mapping(maps: &str) -> TraceOptions {
    let options = TraceOptions::default().ignore_other_columns();
    maps.split(';')
        .filter(|map| !map.is_empty())
        .fold(options, |all, map| all.map(map.parse().unwrap()))
}

/// The `fields` of each command, and then any error. The notices come apart.
fn read(input: &str, options: &TraceOptions, fields: &str) -> (Vec<String>, Vec<String>) {
    let (mut trace, mut rows) = (TraceReader::with_options(input.as_bytes(), options), Vec::new());
    loop {
        match trace.next_command() {
            Ok(Some(command)) => {
                let value =
                    |name| command.as_record().get(Field::from_name(name).unwrap()).to_string();
                rows.push(Vec::from_iter(fields.split(',').map(value)).join("|"));
            }
            Ok(None) => return (rows, std::iter::from_fn(|| trace.take_notice()).collect()),
            Err(error) => rows.push(error.to_string()),
        }
    }
}

#[test]
fn a_mapping_names_columns_and_their_units() {
    let options = mapping("statement=Query;ADADURA=took.total:us;STRTTIME=at:ms;FILE=");
    for input in [
        "at,\"Host, port\",query,took.total,file,TPUSRID\n1500,h,SELECT 1,250.4,a.py,ann\n",
        r#"{"at":1500,"Host, port":[],"query":"SELECT 1","took":{"total":250.4},"file":"a.py","TPUSRID":"ann"}"#,
    ] {
        let (rows, notices) = read(input, &options, "RB,ADADURA,STRTTIME");
        assert_eq!(rows, ["SELECT 1|0.000250|1970-01-01T00:00:01.5Z"]);
        let ignored = r#""Host, port", "TPUSRID" (did you mean TPUSERID?), "file""#;
        assert_eq!(notices, [format!("these columns are ignored: {ignored}")]);
    }
}

#[test]
fn a_column_of_statements_needs_no_mapping() {
    assert_eq!(
        read("Statement\nSELECT 1\n", &mapping(""), "RB"),
        (vec!["SELECT 1".into()], vec![])
    );
}

#[test]
fn a_mapping_that_cannot_work_is_named() {
    for (map, cause) in
        [("RB", "FIELD=COLUMN"), ("RB=a:ms", "takes no unit"), ("ADADURA=a:min", "is no unit")]
    {
        assert!(map.parse::<Mapping>().unwrap_err().to_string().contains(cause), "{map}");
    }
    for input in ["cmd,query\nL3,x\n", r#"{"cmd":"L3","query":"x"}"#] {
        let error = read(input, &mapping("RB=qeury"), "CMD").0.pop().unwrap();
        assert_eq!(error, r#"line 1: there is no column "qeury" for RB; did you mean "query"?"#);
    }
    for input in ["when,what\n1,\"a, b\"\n", r#"{"when":1,"what":2}"#] {
        let error = read(input, &mapping(""), "CMD").0.pop().unwrap();
        assert!(
            error.starts_with("line 1: no column is a field") && error.contains("--map"),
            "{error}"
        );
    }
}

#[test]
fn bad_rows_are_skipped_unless_one_swallows_others() {
    let options = mapping("").skip_bad_rows(true);
    let (rows, notices) =
        read("FILE,RB\n1,a\nx,b\n2,c,\"d\n3,e\"\n4,\"f\"g\n5\n6,h\n7,\"i\n8,j\n", &options, "FILE");
    assert_eq!(rows, ["1", "6", "line 9, column RB: the quote is never closed"]);
    assert_eq!(notices[0], r#"skipped line 3, column FILE, value "x": is not a number"#);
    let mut trace = TraceReader::with_options(&b"{}\n{\nplain\n{\"FILE\":-1}\n{}"[..], &options);
    let read = std::iter::from_fn(|| trace.next_command().unwrap().map(drop)).count();
    assert_eq!((read, trace.skipped()), (2, 3));
}

#[test]
fn gmt_plus_three_is_west_only_in_a_log_of_postgresql() {
    let time = "2024-05-06 09:15:00.250 GMT+3";
    let (rows, notices) = read(&format!("STRTTIME\n{time}\n{time}\n"), &mapping(""), "HOUR");
    assert!(rows == ["6", "6"] && notices.len() == 1 && notices[0].contains("is ambiguous"));
    for (zone, hour) in
        [("GMT+3", "12"), ("-03", "12"), ("+0530", "3"), ("CEST", "7"), ("UTC", "9")]
    {
        let log = format!("2024-05-06 09:15:00.250 {zone} [7] LOG:  statement: SELECT 1\n");
        assert_eq!(read(&log, &mapping(""), "HOUR"), (vec![hour.into()], vec![]), "{zone}");
    }
    let (_, notices) =
        read("2024-05-06 09:15:00 XYZ [7] LOG:  statement: x\n", &mapping(""), "HOUR");
    assert!(notices[0].contains("\"XYZ\" is unknown"));
}

#[test]
fn the_usual_prefixes_need_no_explaining() {
    let at = "2024-05-06 09:15:00 UTC";
    for (prefix, expected) in [
        (String::new(), "0|0||||"),
        (format!("{at} [42703] "), "9|42703||||"),
        (format!("{at} [42703] ann@shop "), "9|42703|ann|shop||"),
        (
            format!("{at} [42703]: [3-1] user=ann,db=shop,app=My App,client=::1 "),
            "9|42703|ann|shop|My App|",
        ),
        (format!("{at}:10.0.0.1(54321):ann@shop:[42703]:"), "9|42703|ann|shop||"),
        (format!("{at}-6638a004.a6cf-"), "9|42703||||"),
        (format!("{at} STATE42703 "), "9|42703||||22012"),
        (format!("{at} [1] [42703] [user=\"ann\",app=psql] "), "9|42703|ann||psql|"),
        (format!("< {at} >"), "9|0||||"),
        (format!("[42703] {at} app=a b db=shop STATE"), "9|42703||shop|a b|22012"),
        ("1714986900.123 42703 23505 (STATE) ".into(), "9|42703||||22012"),
    ] {
        let (fine, failed) = (prefix.replace("STATE", "00000 "), prefix.replace("STATE", "22012 "));
        let log = format!(
            "\tthe end of an earlier file\n{fine}LOG:  connection authorized: user=ann\n\
             {failed}ERROR:  division by zero\n{failed}STATEMENT:  SELECT\n\t\n\t1/0\n"
        );
        let (rows, _) = read(&log, &mapping(""), "HOUR,UQUID,TPUSERID,FILENAME,JOBNAME,CID,RB");
        assert_eq!(rows, [format!("{expected}|SELECT\\n\\n1/0")], "{prefix}");
    }
}

#[test]
fn a_log_reads_the_same_however_it_was_saved() {
    let text = "2024-05-06 09:15:00 UTC [7] LOG:  duration: 1 ms  statement: a\n\tb\n".repeat(2);
    let csv =
        "2024-05-06 09:15:00 UTC,,,7,,,,,,,,LOG,,\"duration: 1 ms  statement: a\nb\",,,,,,,,\n"
            .repeat(2);
    for log in
        [text.replace('\n', "\r"), text.replace('\n', "\r\n"), csv.replace(',', ";"), text, csv]
    {
        assert_eq!(read(&log, &mapping(""), "RB,ADADURA").0, ["a\\nb|0.001000"; 2], "{log:?}");
    }
}

/// Each line is a process and an entry.
fn statements(entries: &str) -> (Vec<String>, Vec<String>) {
    let line = |entry: &str| {
        format!(
            "2024-05-06 09:15:00 UTC [{}] {}\n",
            &entry[..1],
            entry[2..].replacen(": ", ":  ", 1)
        )
    };
    read(
        &String::from_iter(entries.lines().map(str::trim).map(line)),
        &mapping(""),
        "RB,ADADURA,CQDURA,RSP",
    )
}

#[test]
fn durations_and_errors_find_their_statements_among_other_sessions() {
    let (rows, notices) = statements(
        "1 LOG: statement: slow
         2 LOG: duration: 1 ms  parse S_1: bound
         3 LOG: statement: failing
         2 LOG: duration: 2 ms  bind S_1/C_2: bound
         3 ERROR: 42P01: no such table
         3 HINT: try another
         3 STATEMENT: failing
         2 LOG: duration: 4 ms  execute S_1/C_2: bound
         2 DETAIL: parameters: $1 = 'statement: no'
         1 LOG: duration: 9 ms  plan:
         1 LOG: duration: 8000.5 ms
         4 FATAL: password authentication failed
         5 LOG: statement: quick
         5 FATAL: terminating connection
         5 LOG: disconnection: session time: 0:00:01
         6 LOG: duration: 16 ms  bind <unnamed>: never run
         7 LOG: duration: 1 ms
         7 LOG: duration: 2 ms
         7 LOG: execute <unnamed>: apart
         7 LOG: duration: 4 ms",
    );
    assert_eq!(
        rows,
        [
            "failing|0.000000|0.000000|1042",
            "bound|0.004000|0.003000|0",
            "slow|8.000500|0.000000|0",
            "quick|0.000000|0.000000|0",
            "apart|0.004000|0.003000|0",
        ]
    );
    assert!(
        notices.len() == 1 && notices[0].starts_with("0.016000 s of parse and bind"),
        "{notices:?}"
    );
}

#[test]
fn a_huge_statement_is_cut_and_an_idle_log_is_explained() {
    let (rows, notices) = statements(&format!(
        "1 LOG: ready\n1 LOG: duration: 1 ms  statement: {}\n1 LOG: statement: next",
        "é".repeat(1 << 20)
    ));
    assert!(
        rows.len() == 2
            && rows[0].ends_with("é|0.001000|0.000000|0")
            && notices[0].contains("RB is cut")
    );
    assert!(statements("1 LOG: duration: 1 ms").1[0].contains("has no statement"));
    assert!(
        statements("1 LOG: checkpoint starting: time").1[0].contains("log_min_duration_statement")
    );
}
