//! Aligned tables.

use std::fmt::Display;
use std::time::Duration;

/// A value that is one line of a table.
pub trait Row {
    fn headings() -> &'static [&'static str];
    fn cells(&self) -> Vec<String>;
}

/// Escapes control characters, so that text from outside cannot drive a terminal.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    text.chars().for_each(|c| if c.is_control() { safe.extend(c.escape_default()) } else { safe.push(c) });
    safe
}

/// An empty cell for `None`.
pub(super) fn text(value: &Option<impl Display>) -> String {
    value.as_ref().map(ToString::to_string).unwrap_or_default()
}

/// A length of time, in its two largest units.
pub fn span(seconds: u64) -> String {
    match seconds {
        0..60 => format!("{seconds}s"),
        60..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        3600..86_400 => format!("{}h{:02}m", seconds / 3600, seconds / 60 % 60),
        _ => format!("{}d{:02}h", seconds / 86_400, seconds / 3600 % 24),
    }
}

/// A time since 1970 as the log writes it, in UTC. It has milliseconds if it `is_fine`.
pub fn clock_time(date: Duration, is_fine: bool) -> String {
    const LAST_OF_9999: Duration = Duration::from_secs(253_402_300_799);
    let time = std::time::UNIX_EPOCH + date.min(LAST_OF_9999);
    if is_fine { humantime::format_rfc3339_millis(time) } else { humantime::format_rfc3339_seconds(time) }.to_string()
}

/// Such as `1 route` and `2 routes`.
pub fn counted(count: usize, noun: &str) -> String {
    let ending = if noun.ends_with('x') { "es" } else { "s" };
    format!("{count} {noun}{}", if count == 1 { "" } else { ending })
}

/// The first few of `count` things, such as `a, b, c and 9 more`.
pub fn some_of(first: impl IntoIterator<Item = impl Display>, count: usize) -> String {
    let mut names = Vec::from_iter(first.into_iter().take(3).map(|it| it.to_string()));
    names.extend((count > names.len()).then(|| format!("{} more", count - names.len())));
    match names.split_last() {
        Some((last, others)) if !others.is_empty() => format!("{} and {last}", others.join(", ")),
        _ => names.concat(),
    }
}

/// Every column is as wide as its widest cell. One that is empty throughout is left out.
pub fn table<R: Row>(rows: &[R]) -> String {
    Pages::default().next(rows)
}

/// A table that is too long to hold, a page at a time. Columns only ever widen, and the headings
/// come again when one does.
#[derive(Default)]
pub struct Pages {
    /// Zero for a column that is left out.
    widths: Vec<usize>,
}

impl Pages {
    pub fn next<R: Row>(&mut self, rows: &[R]) -> String {
        let headings: Vec<String> = R::headings().iter().map(|heading| (*heading).to_owned()).collect();
        let body: Vec<Vec<String>> =
            rows.iter().map(|row| row.cells().iter().map(|cell| printable(cell)).collect()).collect();
        let width = |column: usize| {
            let widest = body.iter().map(|cells| cells[column].chars().count()).max();
            let needed = if widest == Some(0) { 0 } else { widest.unwrap_or(0).max(headings[column].len()) };
            needed.max(self.widths.get(column).copied().unwrap_or(0))
        };
        let widths: Vec<usize> = (0..headings.len()).map(width).collect();
        let is_new = std::mem::replace(&mut self.widths, widths) != self.widths;
        let line = |cells: &Vec<String>| {
            let shown = cells.iter().zip(&self.widths).filter(|(_, width)| **width > 0);
            let padded: String = shown.map(|(cell, width)| format!("{cell:width$}  ")).collect();
            format!("{}\n", padded.trim_end())
        };
        is_new.then_some(&headings).into_iter().chain(&body).map(line).collect()
    }
}
