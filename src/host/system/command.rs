//! Running a program of the operator's, for a limited time.

use anyhow::{Context, Result, bail};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use std::io::Read;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

const POLL: Duration = Duration::from_millis(10);
/// Of the end of what it prints.
const MOST_BYTES: usize = 1000;

/// The error has the end of what it printed. After `patience` it is killed, with all that it has started.
pub fn run(mut command: Command, patience: Duration) -> Result<()> {
    let (mut reader, writer) = std::io::pipe()?;
    nix::fcntl::fcntl(reader.as_fd(), nix::fcntl::FcntlArg::F_SETFL(nix::fcntl::OFlag::O_NONBLOCK))?;
    command
        .stdin(Stdio::null())
        .stdout(writer.try_clone()?)
        .stderr(writer)
        .process_group(0)
        .env_remove("NOTIFY_SOCKET");
    let (mut child, started, mut printed) = (command.spawn().context("it cannot be run")?, Instant::now(), Vec::new());
    let failure = loop {
        let ended = child.try_wait()?;
        // This ends with an error when there is nothing more for now.
        let _ = reader.by_ref().take(1 << 20).read_to_end(&mut printed);
        printed.drain(..printed.len().saturating_sub(MOST_BYTES));
        match ended {
            Some(status) if status.success() => return Ok(()),
            Some(status) => break format!("it has failed ({status})"),
            None if started.elapsed() > patience => {
                let _ = killpg(Pid::from_raw(child.id().cast_signed()), Signal::SIGKILL);
                child.wait()?;
                break format!("it was killed after {} s, which is `drain.timeout`", patience.as_secs());
            }
            None => std::thread::sleep(POLL),
        }
    };
    match Vec::from_iter(String::from_utf8_lossy(&printed).split_whitespace()).join(" ") {
        words if words.is_empty() => bail!("{failure}"),
        words => bail!("{failure}: {words}"),
    }
}
