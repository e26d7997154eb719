//! `crowfly top`.

use super::client::Socket;
use super::keyboard::Keyboard;
use super::output::print;
use crate::status::counters::Counters;
use crate::status::request::Request;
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
    #[command(flatten)]
    socket: Socket,
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = super::time::seconds(text).filter(|seconds| (0.1..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give from 0.1 to 3600 seconds")
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let read = || anyhow::Ok((args.socket.ask_one::<Counters>(&Request::Counters)?, Instant::now()));
    let (mut earlier, mut then) = read()?;
    let keyboard = Keyboard::open();
    for _ in 0..args.count.unwrap_or(u64::MAX) {
        match &keyboard {
            Some(keyboard) if keyboard.quits_within(args.interval) => break,
            Some(_) => {}
            None => std::thread::sleep(args.interval),
        }
        let (counters, now) = read()?;
        let seconds = (now - then).as_secs_f64();
        let rates =
            counters.clone().since(&earlier, |now, then| (now.saturating_sub(then) as f64 / seconds).ceil() as u64);
        let clear_screen = if std::io::stdout().is_terminal() { "\x1b[H\x1b[J" } else { "" };
        print(&format!("{clear_screen}Packets per second, over {seconds:.1} s\n\n{}\n", rates.traffic_tables()))?;
        (earlier, then) = (counters, now);
    }
    Ok(())
}
