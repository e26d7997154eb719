//! Times on the command line.

/// A time as the file takes it: a number of seconds, or one with its unit.
pub fn seconds(text: &str) -> Option<f64> {
    let with_unit = || humantime::parse_duration(&text.to_ascii_lowercase()).ok().map(|time| time.as_secs_f64());
    text.parse().ok().or_else(with_unit)
}
