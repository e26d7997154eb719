//! The limit of the pipeline on two threads: two processes, which share nothing but the machine.

use super::pipeline::{PACKETS, RUN, forward, packets};
use super::rig::via;
use super::{compiled, internet, on_cpu};
use crate::report::Report;
use anyhow::{Context, Result};
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

/// The argument with which the benchmark runs itself. The place of a CPU follows it.
pub const ARGUMENT: &str = "--independent-pipeline";

/// Answers each line of input with the Mpps of one run, on a table of its own. Ends with its input.
pub fn serve(place: usize) -> Result<()> {
    let table = internet(&mut Report::default());
    let (packets, fib) = (packets(&table, PACKETS), compiled(&table, via).published());
    let half = packets.chunks(PACKETS / 2).nth(place).context("there are only two halves")?;
    let answer =
        || std::io::stdin().lines().try_for_each(|line| line.map(|_| println!("{}", forward(&fib, half, RUN))));
    Ok(std::thread::scope(|scope| on_cpu(scope, place, answer).join().expect("the thread ends"))?)
}

pub struct Processes(Vec<(Child, BufReader<ChildStdout>)>);

impl Processes {
    /// Returns once both have built their tables.
    pub fn start() -> Result<Self> {
        let mut processes = Self(Vec::new());
        for place in ["0", "1"] {
            let mut command = Command::new(std::env::current_exe()?);
            let mut child = command.args([ARGUMENT, place]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
            let output = child.stdout.take().context("it has no output")?;
            processes.0.push((child, BufReader::new(output)));
        }
        processes.rate()?;
        Ok(processes)
    }

    /// The Mpps of both together.
    pub fn rate(&mut self) -> Result<f64> {
        self.0.iter_mut().flat_map(|(child, _)| &mut child.stdin).try_for_each(|input| writeln!(input))?;
        let answer = |(_, output): &mut (Child, BufReader<ChildStdout>)| {
            Ok(output.lines().next().context("a process of the benchmark has ended")??.parse::<f64>()?)
        };
        self.0.iter_mut().map(answer).sum()
    }
}

impl Drop for Processes {
    fn drop(&mut self) {
        // Waiting closes the input first.
        self.0.iter_mut().for_each(|(child, _)| drop(child.wait()));
    }
}
