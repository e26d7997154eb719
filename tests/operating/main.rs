//! A running router as its operator meets it.

mod automation;
mod capture;
mod control;
mod drain;
mod edge;
mod install;
mod interfaces;
mod observe;
mod reload;
mod rollback;
mod state;
mod status;
#[path = "../support/mod.rs"]
pub mod support;

use anyhow::Result;
use std::process::Command;
use support::network::{Kind, Network, P2P};

/// Host 1, crowfly with these further settings, BIRD and host 2, in a line that has converged.
fn beside_bird(extra: serde_json::Value) -> Result<Network> {
    let mut network = Network::line(&[Kind::Crowfly, Kind::Bird], &[P2P])?;
    network[1].extra = extra;
    network.converge()?;
    Ok(network)
}

/// Runs a command that must exit with 1, and returns all that it printed.
fn refusal(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    let printed = String::from_utf8([output.stdout, output.stderr].concat())?;
    assert_eq!(output.status.code(), Some(1), "{printed}");
    Ok(printed)
}

/// Sends this many echo requests from host 1 to host 2, and waits for the answers.
fn pings(network: &Network, count: u32) -> Result<()> {
    network.host(1).sh(&format!("ping -n -q -A -c {count} -W 10 10.1.2.2")).map(drop)
}
