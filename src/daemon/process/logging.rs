//! The log: to standard error, as text or JSON, with repeated warnings held back.

use crate::daemon::threads::mailbox::lock;
use std::collections::BTreeMap;
use std::io::IsTerminal;
use std::sync::Mutex;
use std::time::Duration;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

pub const WINDOW: Duration = Duration::from_secs(10);
/// From one place in the code, between two reports.
const MOST_WARNINGS: u64 = 10;

static WARNINGS: Mutex<BTreeMap<&'static str, u64>> = Mutex::new(BTreeMap::new());

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

struct Limit;

impl<S: Subscriber> Layer<S> for Limit {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        *event.metadata().level() != Level::WARN || {
            let mut warnings = lock(&WARNINGS);
            let count = warnings.entry(event.metadata().name()).or_default();
            *count += 1;
            *count <= MOST_WARNINGS
        }
    }
}

pub fn start(format: Format, level: LevelFilter) {
    let output =
        tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    let output = match format {
        Format::Text => output.with_ansi(std::io::stderr().is_terminal()).boxed(),
        Format::Json => output.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(level).with(Limit).with(output).init();
}

/// Says how many warnings were held back, and lets the next ones through.
pub fn report_suppressed() {
    let counts = std::mem::take(&mut *lock(&WARNINGS));
    let suppressed: u64 = counts.values().map(|count| count.saturating_sub(MOST_WARNINGS)).sum();
    if suppressed > 0 {
        tracing::warn!("{suppressed} more warnings like those above were suppressed");
    }
}
