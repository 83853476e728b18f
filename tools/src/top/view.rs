//! The screen: a title, the targets and topics, a pane on the chosen one, and the keys.

use crossmem::Address;
use crossmem_engine::report::{Format, Report};
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::Style;
use ratatui::text::Line;
use ratatui::widgets::{Block, Borders, Paragraph, TableState, Wrap};

use super::grid::{Grid, printable};
use super::state::{Pane, State};
use super::tables;

const KEYS: &str = "q quit  ↑↓ choose  Tab pane  PgUp PgDn ←→ scroll";
/// A lower screen has no title and no keys.
const HEIGHT_FOR_MARGINS: u16 = 8;
/// A rule, a header and a row.
const MIN_PANE_HEIGHT: u16 = 3;

enum Content {
    Grid(Grid),
    /// How many rows it has, and enough of them from the first that is shown.
    Report(usize, Report),
    Notice(String),
}

pub fn draw(frame: &mut Frame<'_>, state: &mut State) {
    let margin = Constraint::Length((frame.area().height >= HEIGHT_FOR_MARGINS).into());
    let [title, body, keys] =
        Layout::vertical([margin, Constraint::Fill(1), margin]).areas(frame.area());
    let place = format!("crossmem top: {}", printable(&state.place));
    frame.render_widget(Line::styled(place, Style::new().bold()), title);
    frame.render_widget(Line::styled(KEYS, Style::new().dim()), keys);
    match &state.latest {
        None => draw_notice(frame, body, "Asking svcd"),
        Some(Err(error)) => draw_notice(frame, body, &format!("{error:#}")),
        Some(Ok(_)) if state.chosen_index().is_none() => {
            draw_notice(frame, body, "No target is registered, and no topic is in use");
        }
        Some(Ok(_)) => draw_figures(frame, body, state),
    }
}

fn draw_notice(frame: &mut Frame<'_>, area: Rect, text: &str) {
    frame.render_widget(Paragraph::new(printable(text)).wrap(Wrap { trim: true }), area);
}

fn draw_figures(frame: &mut Frame<'_>, area: Rect, state: &mut State) {
    let chosen_topic = state.chosen_topic_index();
    let chosen_target = state.chosen_index().filter(|_| chosen_topic.is_none());
    let mut lists =
        vec![(tables::targets(state), chosen_target), (tables::topics(state), chosen_topic)];
    // A low screen has room only for the list with the choice.
    lists.retain(|(list, chosen)| {
        chosen.is_some() || (list.row_count() > 0 && area.height >= HEIGHT_FOR_MARGINS)
    });
    let rows = |list: &Grid| list.row_count().min(u16::MAX as usize / 4) as u16 + 1;
    let height =
        lists.iter().map(|(list, _)| rows(list)).sum::<u16>().min((area.height / 2).max(2));
    let has_pane = area.height >= height + MIN_PANE_HEIGHT;
    let height = Constraint::Length(if has_pane { height } else { area.height });
    let [upper, lower] = Layout::vertical([height, Constraint::Fill(1)]).areas(area);
    let least = upper.height / lists.len().max(1) as u16;
    let share = |list: &Grid| {
        if rows(list) <= least { Constraint::Length(rows(list)) } else { Constraint::Fill(1) }
    };
    let parts = Layout::vertical(lists.iter().map(|(list, _)| share(list))).split(upper);
    for ((list, chosen), &part) in lists.iter().zip(parts.iter()) {
        let table = list.table(part.width, 0).row_highlight_style(Style::new().reversed());
        frame.render_stateful_widget(table, part, &mut TableState::new().with_selected(*chosen));
    }
    if let Some((title, content)) = pane(state, lower).filter(|_| has_pane) {
        draw_pane(frame, lower, state, &title, &content);
    }
}

fn pane(state: &State, area: Rect) -> Option<(String, Content)> {
    if let Some(topic) = state.chosen_topic_index().map(|index| &state.topics()[index]) {
        let name = tables::member(Address::Name(topic.name().into()), 0);
        return Some((
            format!("Subscribers of {name} "),
            Content::Grid(tables::subscribers(state, topic)),
        ));
    }
    let target = state.chosen()?;
    let content = match (&state.pane, &target.hub) {
        (Pane::Clients, _) | (_, None) if target.clients.is_empty() => {
            let is_hidden = target.entry.clients > 0;
            let why = "Only the target's user or svcd's can see its clients";
            Content::Notice(if is_hidden { why } else { "No clients" }.into())
        }
        (Pane::Clients, _) | (_, None) => Content::Grid(tables::clients(state, target)),
        (_, Some(Err(error))) => Content::Notice(format!("{error:#}")),
        (Pane::Nuclei, Some(Ok(hub))) => {
            let before = state.before(target);
            let before =
                before.and_then(|(before, seconds)| Some((before.hub_figures()?, seconds)));
            Content::Grid(tables::nuclei(hub, before))
        }
        (Pane::Reports, Some(Ok(hub))) => Content::Grid(tables::reports(hub)),
        (Pane::Report(name), Some(Ok(hub))) => match &hub.opened {
            Some((opened, Ok(report))) if opened == name => {
                // A rule and a header come first.
                let (rows, room) =
                    (report.rows().len(), usize::from(area.height).saturating_sub(2));
                Content::Report(
                    rows,
                    report.excerpt(state.first_row.min(rows.saturating_sub(room)), room),
                )
            }
            Some((opened, Err(error))) if opened == name => Content::Notice(error.clone()),
            _ => Content::Notice("Asking the hub".into()),
        },
    };
    let name = match &state.pane {
        Pane::Clients => "Clients",
        Pane::Nuclei => "Nuclei",
        Pane::Reports => "Reports",
        Pane::Report(name) => name,
    };
    let id = tables::member(target.address(), target.entry.nucid);
    Some((format!("{} of {id} ", printable(name)), content))
}

fn draw_pane(frame: &mut Frame<'_>, area: Rect, state: &mut State, title: &str, content: &Content) {
    let rows = match content {
        Content::Grid(grid) => grid.row_count(),
        Content::Report(rows, _) => *rows,
        Content::Notice(_) => 0,
    };
    let mut block = Block::new().borders(Borders::TOP).title(title);
    let inner = block.inner(area);
    state.page_rows = usize::from(inner.height) - 1;
    state.first_row = state.first_row.min(rows.saturating_sub(state.page_rows));
    if rows > state.page_rows {
        let (first, last) = (state.first_row + 1, state.first_row + state.page_rows);
        block = block.title(format!("({first}-{last} of {rows}) "));
    }
    let parts = if let Content::Report(_, page) = content {
        page.fit(inner.width.into())
    } else {
        Vec::new()
    };
    state.part = state.part.min(parts.len().saturating_sub(1));
    if parts.len() > 1 {
        block = block.title(format!("(part {} of {}) ", state.part + 1, parts.len()));
    }
    frame.render_widget(block, area);
    match content {
        Content::Grid(grid) => frame.render_widget(grid.table(inner.width, state.first_row), inner),
        Content::Report(..) => draw_report(frame, inner, &parts[state.part]),
        Content::Notice(text) => draw_notice(frame, inner, text),
    }
}

fn draw_report(frame: &mut Frame<'_>, area: Rect, report: &Report) {
    let mut text = Vec::new();
    report.write_to(&mut text, Format::Table).expect("memory takes any write");
    let mut lines =
        Vec::from_iter(String::from_utf8_lossy(&text).lines().map(printable).map(Line::raw));
    lines.iter_mut().take(1).for_each(|header| header.style = Style::new().bold());
    frame.render_widget(Paragraph::new(lines), area);
}
