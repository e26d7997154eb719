//! The commands that change the running router: `reload`, `confirm`, `rollback`, `restart` and `clear`.

use super::client::{Socket, next_item};
use super::output::{is_json, print_json, report, say, warn};
use crate::host::store::source::Source;
use crate::status::counted;
use crate::status::counters::Counters;
use crate::status::forecast::Forecast;
use crate::status::overview::StatusView;
use crate::status::request::{Reloaded, Request};
use anyhow::{Context, Result, ensure};
use serde_json::json;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

const START_PATIENCE: Duration = Duration::from_secs(30);

fn trial_seconds(text: &str) -> Result<u32, &'static str> {
    let seconds = super::time::seconds(text).filter(|it| it.fract() == 0.0 && (1.0..=86_400.0).contains(it));
    seconds.map(|it| it as u32).ok_or("give whole seconds from 1 to 86400, or a time such as 5min")
}

fn sampling_ms(text: &str) -> Result<u32, &'static str> {
    let seconds = super::time::seconds(text).filter(|seconds| (0.0..=60.0).contains(seconds));
    seconds.map(|it| (it * 1000.0) as u32).ok_or("give from 0 to 60 seconds")
}

#[derive(clap::Args)]
pub struct Reload {
    /// With --dry-run: a file to try in the place of the router's own
    #[arg(requires = "dry_run")]
    file: Option<PathBuf>,
    /// The same as FILE
    #[arg(long, short, value_name = "FILE", requires = "dry_run", conflicts_with = "file")]
    config: Option<PathBuf>,
    /// Only show the changes, and what they would do to adjacencies, routes and traffic
    #[arg(long)]
    dry_run: bool,
    /// With --dry-run: for how long to sample the traffic if filters change
    #[arg(long, value_name = "TIME", default_value = "2", requires = "dry_run", value_parser = sampling_ms)]
    sample: u32,
    /// Roll back unless `crowfly confirm` follows within this time, such as 60 (seconds) or 5min
    #[arg(long, value_name = "TIME", conflicts_with = "dry_run", value_parser = trial_seconds)]
    confirm: Option<u32>,
    /// With --confirm: do not roll back when an adjacency is lost
    #[arg(long, requires = "confirm")]
    allow_resets: bool,
    #[command(flatten)]
    socket: Socket,
}

#[derive(clap::Args)]
pub struct Rollback {
    /// How many configurations to go back, as `show rollbacks` numbers them [default: 1]
    #[arg(value_name = "N")]
    back: Option<usize>,
    /// Only show the changes, and the adjacencies that they would reset
    #[arg(long)]
    dry_run: bool,
    /// Only print that configuration as it was typed, with any secrets in it
    #[arg(long, conflicts_with = "dry_run")]
    print: bool,
    #[command(flatten)]
    socket: Socket,
}

#[derive(clap::Args)]
pub struct Restart {
    /// Exit instead of starting again. Routes stay, for a `run` within the grace period
    #[arg(long)]
    exit: bool,
    #[command(flatten)]
    socket: Socket,
}

#[derive(clap::Args)]
pub struct Clear {
    #[command(subcommand)]
    what: Cleared,
    #[command(flatten)]
    socket: Socket,
}

#[derive(clap::Subcommand)]
enum Cleared {
    /// Start `show counters` from zero. The metrics go on counting
    Counters,
    /// Reset an adjacency
    #[command(alias = "neighbour")]
    Neighbor {
        /// Its router ID or its address
        #[arg(required_unless_present = "all")]
        neighbor: Option<IpAddr>,
        /// Every neighbor
        #[arg(long, conflicts_with = "neighbor")]
        all: bool,
    },
}

fn order(socket: &Socket, request: &Request) -> Result<()> {
    socket.ask::<()>(request)?.collect()
}

/// `ending` is the last line, unless it is a dry run.
fn print_changes(reloaded: &Reloaded, is_dry_run: bool, confirm: Option<u32>, ending: &str) -> Result<()> {
    let Reloaded { changes, resets, routes, warnings, traffic } = reloaded;
    warnings.iter().for_each(|warning| warn(warning));
    if is_json() {
        let mut all = json!(reloaded);
        (all["applied"], all["confirm_seconds"]) = (json!(!is_dry_run), json!(confirm));
        return print_json(&all);
    }
    let verb = if is_dry_run { "would reset" } else { "resets" };
    let mut lines = Vec::from_iter(changes.iter().cloned().chain(resets.iter().map(|reset| format!("{verb} {reset}"))));
    lines.extend(routes.iter().map(|route| format!("would {route}")).chain(traffic.iter().flat_map(Forecast::lines)));
    lines.iter().try_for_each(|line| say(line))?;
    say(match is_dry_run {
        _ if changes.is_empty() && confirm.is_none() => "no changes",
        true if resets.is_empty() => "nothing was applied; no adjacency would be reset",
        true => "nothing was applied",
        false => ending,
    })
}

pub fn reload(args: &Reload) -> Result<()> {
    let Reload { dry_run, confirm, allow_resets: allows_resets, sample: sample_ms, .. } = *args;
    let reloaded: Reloaded = match args.file.as_ref().or(args.config.as_ref()) {
        Some(candidate) => {
            let running = args.socket.ask_one::<StatusView>(&Request::Status)?.config_file;
            args.socket.ask_with(&Request::Candidate { sample_ms }, &Source::of_candidate(candidate, &running)?)?
        }
        None => args.socket.ask_one(&Request::Reload { dry_run, confirm, allows_resets, sample_ms })?,
    };
    if confirm.is_some() && !allows_resets && !reloaded.resets.is_empty() {
        warn("this is rolled back as soon as an adjacency stays down for 2 s; --allow-resets would wait for `confirm`");
    }
    let trial = confirm.map(|seconds| format!("; run `crowfly confirm` within {seconds} s, or it is rolled back"));
    print_changes(&reloaded, dry_run, confirm, &format!("applied{}", trial.unwrap_or_default()))
}

pub fn rollback(args: &Rollback) -> Result<()> {
    let Rollback { back, dry_run, .. } = *args;
    if args.print {
        let text: String = args.socket.ask_one(&Request::KeptText(back.unwrap_or(1)))?;
        return report(&json!({"yaml": text}), &text);
    }
    let ending = "rolled back; the file is as you left it, and `crowfly rollback 0 --print` prints what runs";
    print_changes(&args.socket.ask_one(&Request::Rollback { back, dry_run })?, dry_run, None, ending)
}

pub fn confirm(socket: &Socket) -> Result<()> {
    order(socket, &Request::Confirm)?;
    report(&json!({"confirmed": true}), "confirmed\n")
}

pub fn restart(args: &Restart) -> Result<()> {
    let mut reader = args.socket.send(&Request::Restart { exit: args.exit })?;
    let is_graceful: bool = next_item(&mut reader)?.context("the router gave no answer")?;
    if !is_graceful {
        say("the router ID changes, so the router withdraws first")?;
    }
    std::io::copy(&mut reader, &mut std::io::sink()).context("the router has not exited")?;
    if args.exit {
        let rest = if is_graceful { "; the kernel forwards until the next `crowfly run`" } else { "" };
        return report(&json!({"restarted": false, "graceful": is_graceful}), &format!("exited{rest}\n"));
    }
    let started = Instant::now();
    while args.socket.ask_one::<Counters>(&Request::Counters).is_err() {
        ensure!(started.elapsed() < START_PATIENCE, "the router has not come back: see its log");
        std::thread::sleep(Duration::from_millis(20));
    }
    // A router of an earlier release does not know the question.
    let has_fallen_back = args.socket.ask_one(&Request::HasFallenBack).unwrap_or(false);
    ensure!(
        !has_fallen_back,
        "the router could not start with this file, so the configuration from before runs again: see its log"
    );
    report(&json!({"restarted": true, "graceful": is_graceful}), "restarted\n")
}

pub fn clear(args: &Clear) -> Result<()> {
    let Cleared::Neighbor { neighbor, .. } = args.what else {
        order(&args.socket, &Request::ClearCounters)?;
        return report(&json!({"cleared": true}), "");
    };
    match (args.socket.ask_one::<usize>(&Request::ClearNeighbor(neighbor))?, neighbor) {
        (0, Some(neighbor)) => {
            anyhow::bail!("no neighbor has the router ID or address {neighbor}: see `crowfly show neighbors`")
        }
        (count, _) => report(&json!({"reset": count}), &format!("reset {}\n", counted(count, "neighbor"))),
    }
}
