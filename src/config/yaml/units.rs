//! Times written with a unit, such as `10s` and `500ms`.

use super::same_word;
use std::time::Duration;

const IN_SECONDS: [&str; 11] = [
    "hello-interval",
    "dead-interval",
    "retransmit-interval",
    "transmit-delay",
    "poll-interval",
    "polling-interval",
    "on-startup",
    "on-shutdown",
    "grace-period",
    "timeout",
    "at",
];

/// What a bare number counts under this key, if it is a time.
pub fn unit_of(key: &str) -> Option<Duration> {
    match key {
        _ if IN_SECONDS.iter().any(|known| same_word(known, key)) => Some(Duration::from_secs(1)),
        _ if key.to_ascii_lowercase().ends_with("ms") => Some(Duration::from_millis(1)),
        _ => None,
    }
}

/// `text` as a number of the key's units. `None` unless both are a time.
pub(super) fn count(key: &str, text: &str) -> Option<f64> {
    let (unit, time) = (unit_of(key)?, humantime::parse_duration(&text.to_ascii_lowercase()).ok()?);
    Some(time.as_nanos() as f64 / unit.as_nanos() as f64)
}

/// Why a time that is no whole number of the key's units is refused.
pub(super) fn too_fine(key: &str) -> &'static str {
    match unit_of(key) {
        _ if same_word(key, "hello-interval") => "use whole seconds, or `hello-multiplier` for several hellos a second",
        Some(unit) if unit.as_secs() == 1 => "use whole seconds",
        _ => "use whole milliseconds",
    }
}
