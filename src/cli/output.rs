//! Writing to standard output.

use std::io::Write;

/// Unlike `print!`, this does not panic when the pipe is closed.
pub fn print(text: &str) -> anyhow::Result<()> {
    Ok(std::io::stdout().write_all(text.as_bytes())?)
}

pub fn print_json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    print(&(serde_json::to_string_pretty(value)? + "\n"))
}

pub fn warn(warning: &str) {
    let _ = writeln!(std::io::stderr(), "warning: {}", crate::status::printable(warning));
}
