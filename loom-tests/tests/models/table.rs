//! A reader of the ID table sees a whole row, or is told to try again.

use crossmem_on_loom::sys::{Access, Region, create_sealed};

use crate::fixture::*;

const ROW_WORDS: usize = 2;

/// Two mappings of a table with one row.
fn table() -> (Table<ROW_WORDS>, Table<ROW_WORDS>) {
    let len = Table::<ROW_WORDS>::bytes(1);
    let file = create_sealed("", len).unwrap();
    let map = |access| Table::new(Region::map(file, len, access).unwrap(), 1);
    (map(Access::Read), map(Access::ReadWrite))
}

/// The second of the racing writes returns to the copy that the reader began with.
#[test]
fn a_row_is_never_torn() {
    let rows = explore(4, || {
        let (reader, writer) = table();
        writer.write(0, &[1; ROW_WORDS]);
        let write_twice = || [2, 3].map(|value| writer.write(0, &[value; ROW_WORDS]));
        let (row, _) = race(|| reader.read(0), write_twice);
        assert_eq!(reader.read(0), Some([3; ROW_WORDS]));
        row
    });
    assert_eq!(rows, [None, Some([1; ROW_WORDS]), Some([2; ROW_WORDS]), Some([3; ROW_WORDS])]);
}

#[test]
fn a_reader_sees_the_old_holder_or_one_that_has_forced_it_out() {
    let (old, new) = ([1; ROW_WORDS], [2; ROW_WORDS]);
    let rows = explore(3, move || {
        let ([client], _target, svcd) = site(1, 1);
        let (reader, writer) = table();
        writer.write(0, &old);
        let read = || {
            let row = reader.read(0);
            if row == Some(new) {
                assert!(client.try_loan(SMALL).is_err(), "two holders are active");
            }
            row
        };
        let force = || {
            svcd.end(Life::ForcedOut);
            writer.write(0, &new);
        };
        race(read, force).0
    });
    assert_eq!(rows, [None, Some(old), Some(new)]);
}

/// The next svcd writes to the copy that the dead one left half done.
#[test]
fn a_writer_that_dies_leaves_the_row_whole() {
    let rows = explore_stops(3, |fate| {
        let (reader, writer) = table();
        writer.write(0, &[1; ROW_WORDS]);
        let die_and_restart = || {
            fate.run(|| writer.write(0, &[2; ROW_WORDS]));
            let left = writer.read(0).expect("readers would retry for good");
            writer.write(0, &[3; ROW_WORDS]);
            left
        };
        let (row, left) = race(|| reader.read(0), die_and_restart);
        assert!([1, 2].map(|value| [value; ROW_WORDS]).contains(&left));
        row
    });
    assert_eq!(rows, [None, Some([1; ROW_WORDS]), Some([2; ROW_WORDS]), Some([3; ROW_WORDS])]);
}
