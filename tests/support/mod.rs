//! What the namespace tests and the benchmarks share: the lab's harness, the peers and traffic.

mod bird;
mod frr;
pub mod network;
mod probe;
mod traffic;

pub use bird::Bird;
pub use crowfly::internals::lab::*;
pub use frr::Frr;
pub use probe::{Outcome, Probe};
pub use traffic::{forwarded_by_kernel, host, ping, snmp, tcp_transfer};

use anyhow::{Context, Result};

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_crowfly");

/// A test runner hides the logs of tests that pass, but nothing would hide a benchmark's.
fn prints_logs() -> bool {
    env!("CARGO_CRATE_NAME") != "bench"
}

/// How to start the crowfly that was just built.
pub fn launch() -> Launch {
    Launch { program: PROGRAM.into(), print_log: prints_logs(), ..Launch::default() }
}

/// Starts crowfly with this YAML, and returns once it forwards.
pub fn crowfly(namespace: &Namespace, config: &str) -> Result<Crowfly> {
    launch().start(namespace, config)
}

/// Where `crowfly web` says that it listens, such as `127.0.0.1:9490`.
pub fn page_address(process: &Process) -> Result<String> {
    wait_for("the page", || {
        Ok(process.log().split_once("http://").and_then(|it| it.1.split_once('/')).context("no address")?.0.to_owned())
    })
}

fn spawn_peer(name: &str, namespace: &Namespace, command: &mut std::process::Command) -> Result<Process> {
    let mut process = Process::spawn(command)?;
    if prints_logs() {
        process.print_log_as(&format!("{name} in {}", namespace.name()));
    }
    Ok(process)
}

/// Declares tests that are each one call, as `name: call;`.
#[macro_export]
macro_rules! cases {
    ($($name:ident: $call:expr;)*) => {$(
        #[test]
        fn $name() -> anyhow::Result<()> {
            $call
        }
    )*};
}
