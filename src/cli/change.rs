//! The commands that change the running router: `reload`, `confirm`, `restart` and `clear`.

use super::client::{Socket, next_item};
use super::output::{print, warn};
use crate::status::counters::Counters;
use crate::status::printable;
use crate::status::request::{Reloaded, Request};
use anyhow::{Context, Result, ensure};
use std::net::IpAddr;
use std::time::{Duration, Instant};

const START_PATIENCE: Duration = Duration::from_secs(30);

fn trial_seconds(text: &str) -> Result<u32, &'static str> {
    let seconds = super::time::seconds(text).filter(|it| it.fract() == 0.0 && (1.0..=86_400.0).contains(it));
    seconds.map(|it| it as u32).ok_or("give whole seconds from 1 to 86400, or a time such as 5min")
}

#[derive(clap::Args)]
pub struct Reload {
    /// Only show the changes, and the adjacencies that they would reset
    #[arg(long)]
    dry_run: bool,
    /// Roll back unless `crowfly confirm` follows within this time, such as 60 (seconds) or 5min
    #[arg(long, value_name = "TIME", conflicts_with = "dry_run", value_parser = trial_seconds)]
    confirm: Option<u32>,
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

pub fn reload(args: &Reload) -> Result<()> {
    let Reloaded { changes, resets, routes, warnings } =
        args.socket.ask_one(&Request::Reload { dry_run: args.dry_run, confirm: args.confirm })?;
    warnings.iter().for_each(|warning| warn(warning));
    let verb = if args.dry_run { "would reset" } else { "resets" };
    let mut lines: Vec<String> =
        changes.iter().cloned().chain(resets.iter().map(|reset| format!("{verb} {reset}"))).collect();
    lines.extend(routes.iter().map(|route| format!("would {route}")));
    lines.push(match (args.dry_run, args.confirm) {
        (_, Some(seconds)) => format!("applied; run `crowfly confirm` within {seconds} s, or it is rolled back"),
        _ if changes.is_empty() => "no changes".to_owned(),
        (true, _) if resets.is_empty() => "nothing was applied; no adjacency would be reset".to_owned(),
        (true, _) => "nothing was applied".to_owned(),
        (false, _) => "applied".to_owned(),
    });
    lines.iter().try_for_each(|line| print(&(printable(line) + "\n")))
}

pub fn confirm(socket: &Socket) -> Result<()> {
    order(socket, &Request::Confirm)?;
    print("confirmed\n")
}

pub fn restart(args: &Restart) -> Result<()> {
    let mut reader = args.socket.send(&Request::Restart { exit: args.exit })?;
    let is_graceful: bool = next_item(&mut reader)?.context("the router gave no answer")?;
    if !is_graceful {
        print("the router ID changes, so the router withdraws first\n")?;
    }
    std::io::copy(&mut reader, &mut std::io::sink()).context("the router has not exited")?;
    if args.exit {
        return print(if is_graceful {
            "exited; the kernel forwards until the next `crowfly run`\n"
        } else {
            "exited\n"
        });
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
    print("restarted\n")
}

pub fn clear(args: &Clear) -> Result<()> {
    let Cleared::Neighbor { neighbor, .. } = args.what else { return order(&args.socket, &Request::ClearCounters) };
    match (args.socket.ask_one::<usize>(&Request::ClearNeighbor(neighbor))?, neighbor) {
        (0, Some(neighbor)) => {
            anyhow::bail!("no neighbor has the router ID or address {neighbor}: see `crowfly show neighbors`")
        }
        (1, _) => print("reset 1 neighbor\n"),
        (count, _) => print(&format!("reset {count} neighbors\n")),
    }
}
