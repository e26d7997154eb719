//! Writing to standard output, as text or with `--json`.

use crate::status::printable;
use anyhow::Result;
use serde::Serialize;
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

static IS_JSON: AtomicBool = AtomicBool::new(false);
/// A document has begun, so nothing else may follow it.
static HAS_DOCUMENT: AtomicBool = AtomicBool::new(false);

pub fn set_json(is_json: bool) {
    IS_JSON.store(is_json, Relaxed);
}

pub fn is_json() -> bool {
    IS_JSON.load(Relaxed)
}

/// Unlike `print!`, this does not panic when the pipe is closed.
pub fn print(text: &str) -> Result<()> {
    Ok(std::io::stdout().write_all(text.as_bytes())?)
}

pub fn begin_document() {
    HAS_DOCUMENT.store(true, Relaxed);
}

pub fn print_json(value: &impl Serialize) -> Result<()> {
    begin_document();
    print(&(serde_json::to_string_pretty(value)? + "\n"))
}

/// One of a series.
pub fn print_json_line(value: &impl Serialize) -> Result<()> {
    print(&(serde_json::to_string(value)? + "\n"))
}

/// Prints the one or the other.
pub fn report(value: &impl Serialize, text: &str) -> Result<()> {
    if is_json() { print_json(value) } else { print(text) }
}

/// A line that only people get.
pub fn say(line: &str) -> Result<()> {
    if is_json() { Ok(()) } else { print(&(printable(line) + "\n")) }
}

pub fn warn(warning: &str) {
    let _ = writeln!(std::io::stderr(), "warning: {}", printable(warning));
}

/// For a script, beside the text on standard error.
pub fn report_error(cause: &str) {
    if is_json() && !HAS_DOCUMENT.load(Relaxed) {
        let _ = print_json_line(&serde_json::json!({"error": cause}));
    }
}
