//! Aligned tables.

/// A value that is one line of a table.
pub trait Row {
    fn headings() -> &'static [&'static str];
    fn cells(&self) -> Vec<String>;
}

/// Escapes control characters, so that text from outside cannot drive a terminal.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() }).collect()
}

/// Every column is as wide as its widest cell. One that is empty throughout is left out.
pub fn table<R: Row>(rows: &[R]) -> String {
    let headings: Vec<String> = R::headings().iter().map(|heading| (*heading).to_owned()).collect();
    let body: Vec<Vec<String>> =
        rows.iter().map(|row| row.cells().iter().map(|cell| printable(cell)).collect()).collect();
    let width = |column: usize| {
        let widest = body.iter().map(|cells| cells[column].chars().count()).max();
        (widest != Some(0)).then(|| widest.unwrap_or(0).max(headings[column].len()))
    };
    let widths: Vec<Option<usize>> = (0..headings.len()).map(width).collect();
    let line = |cells: &Vec<String>| {
        let padded: String = cells
            .iter()
            .zip(&widths)
            .filter_map(|(cell, width)| width.map(|width| format!("{cell:width$}  ")))
            .collect();
        format!("{}\n", padded.trim_end())
    };
    [&headings].into_iter().chain(&body).map(line).collect()
}
