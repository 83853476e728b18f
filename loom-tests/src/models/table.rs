//! A reader of the ID table sees a whole row, or is told to try again.

use std::rc::Rc;

use crate::explore::{explore, race};
use crate::fixture::{ROW_WORDS, table};

/// The second of the racing writes returns to the copy that the reader began with.
#[test]
fn a_row_is_never_torn() {
    let rows = explore(4, || {
        let reader = Rc::new(table());
        let writer = Rc::clone(&reader);
        writer.write(0, &[1; ROW_WORDS]);
        let write_twice = move || [2, 3].map(|value| writer.write(0, &[value; ROW_WORDS]));
        let (row, _) = race(|| reader.read(0), write_twice);
        assert_eq!(reader.read(0), Some([3; ROW_WORDS]));
        row
    });
    assert_eq!(rows, [None, Some([1; ROW_WORDS]), Some([2; ROW_WORDS]), Some([3; ROW_WORDS])]);
}
