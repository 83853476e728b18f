//! Makes a table fit a terminal.

use unicode_width::UnicodeWidthStr;

use super::render::GAP;
use super::{Cell, Report};
use crate::printable;

/// Text is cut no shorter than this, for as long as a further part can take some columns.
const LEAST_TEXT: usize = 16;
const CUT: char = '…';

impl Report {
    /// The report as tables that are at most `width` characters wide. Long text is cut, and no
    /// figure is. If that is not enough there are several parts, which each repeat the keys.
    pub fn fit(&self, width: usize) -> Vec<Self> {
        let texts = Vec::from_iter(self.text_rows(printable::escape));
        let layout = self.measure(&texts);
        let widths = |columns: &[usize], most_text: usize| -> Vec<usize> {
            let width = |&column: &usize| match layout[column] {
                (width, true) => width.min(most_text.max(texts[0][column].width())),
                (width, false) => width,
            };
            columns.iter().map(width).collect()
        };
        let fits = |columns: &[usize], most_text| {
            let taken: usize = widths(columns, most_text).iter().map(|one| one + GAP.len()).sum();
            taken <= width.saturating_add(GAP.len())
        };
        // A detail report has no figures, and its first column stands in for keys.
        let keys = self.columns.iter().position(|name| name.contains('(')).unwrap_or(1);
        let keys = Vec::from_iter(0..keys.min(self.columns.len()));
        let mut parts = vec![keys.clone()];
        for column in keys.len()..self.columns.len() {
            let last = parts.last_mut().expect("there is a first part");
            last.push(column);
            if !fits(last, LEAST_TEXT) && last.len() > keys.len() + 1 {
                last.pop();
                parts.push([&keys[..], &[column]].concat());
            }
        }
        let part = |columns: &Vec<usize>| {
            let longest = layout.iter().map(|column| column.0).max().unwrap_or(0).min(width);
            let most_text = (0..=longest).rfind(|&most| fits(columns, most)).unwrap_or(0);
            let widths = widths(columns, most_text);
            let row = |(cells, texts): (&Vec<Cell>, &Vec<String>)| {
                let cell = |(&column, &width): (&usize, &usize)| match &cells[column] {
                    Cell::Text(_) => Cell::Text(cut(&texts[column], width)),
                    figure => figure.clone(),
                };
                columns.iter().zip(&widths).map(cell).collect()
            };
            let names = columns.iter().map(|&column| self.columns[column].clone());
            self.with(names.collect(), self.rows.iter().zip(&texts[1..]).map(row).collect())
        };
        parts.iter().map(part).collect()
    }
}

/// Leaves out the middle, as statements that begin alike often differ at their ends.
fn cut(text: &str, width: usize) -> String {
    if text.width() <= width {
        return text.to_owned();
    }
    let room = width.saturating_sub(1);
    let starts = || text.char_indices().map(|letter| letter.0);
    let head = starts().take_while(|&at| text[..at].width() <= room - room / 3).last().unwrap_or(0);
    let tail = starts().rev().take_while(|&at| text[at..].width() <= room / 3).last();
    format!("{}{CUT}{}", &text[..head], &text[tail.unwrap_or(text.len())..])
}
