//! `crossmem nucleus --follow`

use std::fs::{self, File};
use std::io::Write;

use crate::fixture::*;

fn append(site: &Site, name: &str, text: &str) {
    let mut file = File::options().create(true).append(true).open(site.root().join(name)).unwrap();
    file.write_all(text.as_bytes()).unwrap();
}

fn entries(count: usize) -> String {
    "2024-05-06 09:15:00.250 UTC [7] LOG:  duration: 1 ms  statement: SELECT\n\t1\n".repeat(count)
}

#[test]
fn a_log_is_followed_when_it_is_renamed_and_when_it_is_truncated() {
    let site = Site::new();
    let _hub = site.hub("7");
    let reaches = |count| until("the hub has them", || site.commands_at(7) == count);
    append(&site, "pg.log", &entries(1));
    let mut nucleus = site.serve("nucleus 1 --review 7 --input pg.log --follow");
    reaches(1);
    fs::rename(site.root().join("pg.log"), site.root().join("pg.log.1")).unwrap();
    site.write("pg.log", "");
    append(&site, "pg.log.1", &entries(2));
    append(&site, "pg.log", &entries(4));
    reaches(7);
    site.write("pg.log", entries(1));
    reaches(8);
    let same_length = File::options().write(true).open(site.root().join("pg.log"));
    same_length.unwrap().write_all(entries(1).replace('7', "8").as_bytes()).unwrap();
    reaches(9);
    nucleus.terminate();
    nucleus.exits(0, &["rotated", "truncated", "9 records sent"]);
}

#[test]
fn a_folder_is_followed_from_one_log_to_the_next() {
    let site = Site::new();
    let _hub = site.hub("7");
    fs::create_dir(site.root().join("log")).unwrap();
    append(&site, "log/1.csv", "verb,took\nL3,1\n");
    append(&site, "log/1.log", "not this one\n");
    let mut nucleus = site.serve("nucleus 1 --review 7 --input log --follow --map CMD=verb");
    until("the hub has it", || site.commands_at(7) == 1);
    append(&site, "log/1.csv", "L3,2");
    append(&site, "log/2.csv", "verb,took\nL3,3\n");
    append(&site, "log/3.csv", "verb,took\nL3,4\n");
    until("the hub has all", || site.commands_at(7) == 4);
    append(&site, "log/2.csv", "L3,5\n");
    until("the hub has the late one", || site.commands_at(7) >= 5);
    nucleus.terminate();
    nucleus.exits(0, &["\n5 records sent"]);
}
