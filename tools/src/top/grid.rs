//! A table that leaves out whole columns when the terminal is narrow, rather than cut a figure.

use ratatui::layout::{Alignment, Constraint};
use ratatui::style::Style;
use ratatui::text::Line;
use ratatui::widgets::{Row, Table};

pub struct Column {
    title: &'static str,
    /// The lowest goes last.
    rank: u8,
    alignment: Alignment,
}

impl Column {
    pub const fn text(title: &'static str, rank: u8) -> Self {
        Self { title, rank, alignment: Alignment::Left }
    }

    pub const fn figure(title: &'static str, rank: u8) -> Self {
        Self { title, rank, alignment: Alignment::Right }
    }
}

pub struct Grid {
    columns: &'static [Column],
    rows: Vec<Vec<String>>,
}

impl Grid {
    pub fn new<const N: usize>(
        columns: &'static [Column; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) -> Self {
        let rows = rows.into_iter().map(|row| row.iter().map(|cell| printable(cell)).collect());
        Self { columns, rows: rows.collect() }
    }

    pub fn row_count(&self) -> usize {
        self.rows.len()
    }

    /// The header, and the rows from `first_row` on.
    pub fn table(&self, width: u16, first_row: usize) -> Table<'_> {
        let shown = self.fit(width.into());
        let row = |cells: Vec<&'_ str>| {
            let line = |&(index, _): &(usize, usize)| {
                Line::from(cells[index].to_owned()).alignment(self.columns[index].alignment)
            };
            Row::new(shown.iter().map(line))
        };
        let rows = self.rows.iter().skip(first_row);
        let rows = rows.map(|cells| row(cells.iter().map(String::as_str).collect()));
        let header = row(self.columns.iter().map(|column| column.title).collect());
        Table::new(rows, shown.iter().map(|&(_, width)| Constraint::Length(width as u16)))
            .header(header.style(Style::new().bold()))
            .column_spacing(self.spacing(width.into()) as u16)
    }

    /// The columns that fit, each with its width.
    fn fit(&self, width: usize) -> Vec<(usize, usize)> {
        let mut columns = Vec::from_iter(self.widths().enumerate());
        columns.sort_by_key(|&(index, _)| self.columns[index].rank);
        let spacing = self.spacing(width);
        let mut room = width + spacing;
        columns.retain(|&(_, width)| {
            room.checked_sub(width + spacing).map(|left| room = left).is_some()
        });
        columns.sort_unstable();
        columns
    }

    fn spacing(&self, width: usize) -> usize {
        if self.widths().map(|width| width + 2).sum::<usize>() <= width + 2 { 2 } else { 1 }
    }

    fn widths(&self) -> impl Iterator<Item = usize> {
        self.columns.iter().enumerate().map(|(index, column)| {
            let cells = self.rows.iter().map(|row| Line::from(&*row[index]).width());
            cells.fold(column.title.len(), usize::max)
        })
    }
}

/// With nothing in it that a terminal would obey.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}
