//! `crowfly drain` and `crowfly undrain`, which then watch the traffic move.

use super::client::Socket;
use super::output::{is_json, print_json, say, warn};
use crate::status::drain::{Drained, Transit};
use crate::status::request::Request;
use crate::status::{Finding, Query};
use anyhow::{Result, bail};
use serde::Serialize;
use std::time::{Duration, Instant};

const GAP: Duration = Duration::from_millis(500);
/// BIRD calculates once a second, so no fewer readings after the neighbors have acknowledged tell anything.
const LEAST_READINGS: usize = 3;
/// The traffic has stopped falling if so many readings bring no new low.
const PLATEAU: usize = 10;

#[derive(clap::Args)]
pub struct Target {
    /// Only this interface and those on top of it [default: the whole router]
    interface: Option<String>,
    /// The longest time to watch the traffic; 0 returns at once
    #[arg(long, value_name = "TIME", default_value = "60", value_parser = waiting)]
    wait: Duration,
    #[command(flatten)]
    socket: Socket,
}

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// Only say what has no other way
    #[arg(long)]
    dry_run: bool,
}

fn waiting(text: &str) -> Result<Duration, &'static str> {
    let seconds = super::time::seconds(text).filter(|seconds| (0.0..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give seconds, or a time such as 2min")
}

/// Transit packets a second. The one from before the change has the time 0.
#[derive(Clone, Copy, Serialize)]
struct Reading {
    seconds: f64,
    received: u64,
    sent: u64,
}

#[derive(Default, Serialize)]
struct Report {
    #[serde(flatten)]
    drained: Drained,
    cut_off: Vec<Finding>,
    traffic: Vec<Reading>,
    /// `None` if it was not watched.
    empty: Option<bool>,
}

impl Reading {
    fn packets(&self) -> u64 {
        self.received + self.sent
    }
}

impl Target {
    fn name(&self) -> &str {
        self.interface.as_deref().unwrap_or("the router")
    }

    fn rate(&self, reading: Reading) -> String {
        match self.interface {
            Some(_) => format!("{} packets/s in, {} out", reading.received, reading.sent),
            None => format!("{} packets/s", reading.received.max(reading.sent)),
        }
    }

    /// With whether the neighbors had acknowledged before it.
    fn measure(&self, changed_at: Option<Instant>) -> Result<(Reading, bool)> {
        let read = || self.socket.ask_one::<Transit>(&Request::Transit(self.interface.clone()));
        let (before, started) = (read()?, Instant::now());
        std::thread::sleep(GAP);
        let packets = read()?.since(&before);
        let [received, sent] = packets.map(|count| (count as f64 / started.elapsed().as_secs_f64()).ceil() as u64);
        let seconds = changed_at.map_or(0.0, |at| (at.elapsed().as_secs_f64() * 10.0).round() / 10.0);
        let reading = Reading { seconds, received, sent };
        let when = if changed_at.is_some() { format!("{seconds:.1} s") } else { "before".to_owned() };
        say(&format!("{when:>8}  {}", self.rate(reading))).map(|()| (reading, before.is_announced))
    }

    /// Watches until `is_over` holds for the readings since the neighbors acknowledged. Returns whether it did.
    fn change(&self, request: &Request, report: &mut Report, is_over: impl Fn(&[Reading]) -> bool) -> Result<bool> {
        if !self.wait.is_zero() {
            report.traffic.push(self.measure(None)?.0);
        }
        let changed_at = Instant::now();
        report.drained = self.socket.ask_one(request)?;
        let Drained { command, command_error, warnings, .. } = &report.drained;
        warnings.iter().for_each(|warning| warn(warning));
        command.iter().filter(|_| command_error.is_none()).try_for_each(|line| say(&format!("ran {line}")))?;
        let (started, mut counting) = (Instant::now(), Vec::new());
        while started.elapsed() < self.wait && command_error.is_none() {
            let (reading, is_announced) = self.measure(Some(changed_at))?;
            report.traffic.push(reading);
            counting.extend((is_announced || !counting.is_empty()).then_some(reading));
            if counting.len() >= LEAST_READINGS && is_over(&counting) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn conclude(&self, report: &Report, state: &str, rest: &str) -> Result<()> {
        if is_json() {
            print_json(report)?;
        }
        match &report.drained.command_error {
            Some(error) => bail!("{} is {state} in OSPF, but {}", self.name(), crate::status::printable(error)),
            None => say(&format!("{} is {state}{rest}", self.name())),
        }
    }
}

fn is_empty(readings: &[Reading]) -> bool {
    readings.last_chunk::<2>().is_some_and(|last| last.iter().all(|reading| reading.packets() == 0))
}

fn has_stopped_falling(readings: &[Reading]) -> bool {
    let lowest = |readings: &[Reading]| readings.iter().map(Reading::packets).min();
    let (earlier, lately) = readings.split_at(readings.len().saturating_sub(PLATEAU));
    lowest(earlier).zip(lowest(lately)).is_some_and(|(earlier, lately)| lately * 10 >= earlier * 9)
}

pub fn drain(Args { target, dry_run }: &Args) -> Result<()> {
    let names = target.interface.clone().map(|name| target.socket.ask_one(&Request::Stacked(name))).transpose()?;
    let cut_off = target.socket.ask(&Request::Query(Query::CutOff(names.unwrap_or_default())))?;
    let mut report = Report { cut_off: cut_off.collect::<Result<_>>()?, ..Report::default() };
    // OSPFv2 and OSPFv3 often find the same.
    indexmap::IndexSet::<_>::from_iter(report.cut_off.iter().map(|it| &*it.text)).into_iter().for_each(warn);
    if *dry_run {
        let verdict =
            if report.cut_off.is_empty() { "all that OSPF knows has another way" } else { "see the warnings" };
        return if is_json() { print_json(&report) } else { say(&format!("nothing was drained; {verdict}")) };
    }
    let is_over = |readings: &[Reading]| is_empty(readings) || has_stopped_falling(readings);
    let has_ended = target.change(&Request::Drain(target.interface.clone()), &mut report, is_over)?;
    let lately = report.traffic.iter().rev().take(2).filter(|reading| reading.seconds > 0.0);
    let last = lately.clone().find(|reading| reading.packets() > 0).or(lately.clone().next()).copied();
    report.empty = last.map(|_| is_empty(&report.traffic[1..]));
    let rest = match last.filter(|last| last.packets() > 0 || report.empty == Some(false)) {
        None if last.is_none() => String::new(),
        None => ", and carries no transit traffic".to_owned(),
        Some(last) if has_ended => format!(", but still carries {}, which OSPF cannot move", target.rate(last)),
        Some(last) => format!(", and the wait is over at {}", target.rate(last)),
    };
    target.conclude(&report, "drained", &rest)
}

pub fn undrain(target: &Target) -> Result<()> {
    let mut report = Report::default();
    target.change(&Request::Undrain(target.interface.clone()), &mut report, |_| true)?;
    let others = Vec::from_iter(report.drained.drains.iter().map(|drain| drain.name())).join(", ");
    target.conclude(
        &report,
        "undrained",
        &if others.is_empty() { others } else { format!("; still drained: {others}") },
    )
}
