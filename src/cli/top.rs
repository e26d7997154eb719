//! `crowfly top`.

use super::client::{Socket, next_item};
use super::keyboard::Keyboard;
use super::output::{is_json, print, print_json_line};
use crate::status::counters::Counters;
use crate::status::request::{Request, Watching};
use crate::status::talkers::{MOST_ROWS, TalkersView};
use anyhow::{Context, Result};
use serde::Serialize;
use std::io::IsTerminal;
use std::time::{Duration, Instant};

#[derive(clap::Args)]
pub struct Args {
    /// The time between two readings
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = interval)]
    interval: Duration,
    /// Stop after this many readings
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// Show the heaviest sources, destinations and ports
    #[arg(long)]
    flows: bool,
    /// With --flows: only what comes in by this interface
    #[arg(long, short, value_name = "NAME", requires = "flows")]
    interface: Option<String>,
    /// With --flows: how many of each
    #[arg(long, value_name = "N", default_value = "8", requires = "flows", value_parser = clap::value_parser!(u16).range(1..=MOST_ROWS as i64))]
    rows: u16,
    #[command(flatten)]
    socket: Socket,
}

#[derive(Serialize)]
struct Rates {
    seconds: f64,
    #[serde(flatten)]
    rates: Counters,
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = super::time::seconds(text).filter(|seconds| (0.1..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give from 0.1 to 3600 seconds")
}

/// Prints what `read` gives after each interval.
fn repeat<T: Serialize>(args: &Args, mut read: impl FnMut() -> Result<T>, text: impl Fn(&T) -> String) -> Result<()> {
    let (keyboard, mut due) = (Keyboard::open(), Instant::now());
    let clear_screen = if std::io::stdout().is_terminal() { "\x1b[H\x1b[J" } else { "" };
    for _ in 0..args.count.unwrap_or(u64::MAX) {
        due = (due + args.interval).max(Instant::now());
        let wait = due.saturating_duration_since(Instant::now());
        match &keyboard {
            Some(keyboard) if keyboard.quits_within(wait) => break,
            Some(_) => {}
            None => std::thread::sleep(wait),
        }
        let reading = read()?;
        if is_json() { print_json_line(&reading) } else { print(&format!("{clear_screen}{}\n", text(&reading))) }?;
    }
    Ok(())
}

pub fn run(args: &Args) -> Result<()> {
    if args.flows {
        let (interval_ms, interface) = (args.interval.as_millis() as u32, args.interface.clone());
        let mut reader =
            args.socket.send(&Request::Talkers(Watching { interval_ms, rows: args.rows.into(), interface }))?;
        return repeat(
            args,
            || next_item::<TalkersView>(&mut reader)?.context("the router has stopped"),
            ToString::to_string,
        );
    }
    let read = || anyhow::Ok((args.socket.ask_one::<Counters>(&Request::Counters)?, Instant::now()));
    let mut last = read()?;
    let next = || {
        let (earlier, then) = std::mem::replace(&mut last, read()?);
        let seconds = (last.1 - then).as_secs_f64();
        Ok(Rates { seconds, rates: last.0.rates(&earlier, seconds) })
    };
    repeat(args, next, |it| {
        format!("Packets per second, over {:.1} s\n\n{}", it.seconds, it.rates.traffic_tables::<true>())
    })
}
