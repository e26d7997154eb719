//! `crowfly web`, and a client that asks it what the page asks, as often.

use crate::support::{Crowfly, Process, wait_for};
use anyhow::{Context, Result, ensure};
use std::io::{Read, Write};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

const PAUSE: Duration = Duration::from_millis(250);
const SECONDS: usize = 3600;

/// It closes when this is dropped, or after an hour.
pub struct OpenPage {
    client: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
    _server: Process,
}

fn ask(address: &str, what: &str) -> Result<()> {
    let (mut stream, mut answer) = (std::net::TcpStream::connect(address)?, String::new());
    write!(stream, "GET /api/{what} HTTP/1.0\r\nHost: localhost\r\n\r\n")?;
    stream.read_to_string(&mut answer)?;
    ensure!(answer.split(' ').nth(1) == Some("200"), "{answer}");
    Ok(())
}

impl OpenPage {
    /// Returns once the router samples for it.
    pub fn on(router: &Crowfly) -> Result<Self> {
        let mut command = std::process::Command::new(crate::support::PROGRAM);
        let server = Process::spawn(command.args(["web", "--listen", "0", "--socket"]).arg(router.socket()))?;
        let address = crate::support::page_address(&server)?;
        let sockets = format!("/proc/{}/net/packet", router.process.id());
        wait_for("the sampling to begin", || {
            ask(&address, "state")?;
            std::fs::read_to_string(&sockets)?.find(" 0800 ").context("it has no socket for samples")
        })?;
        let (open, closed) = mpsc::channel();
        let client = std::thread::spawn(move || {
            let questions = std::iter::repeat_n(["state", "state", "state", "state", "history?seconds=300"], SECONDS);
            for what in questions.flatten() {
                if what == "state" && closed.recv_timeout(PAUSE) != Err(RecvTimeoutError::Timeout) {
                    break;
                }
                ask(&address, what).expect("the server to answer");
            }
        });
        Ok(Self { client: Some((open, client)), _server: server })
    }
}

impl Drop for OpenPage {
    fn drop(&mut self) {
        if let Some((open, client)) = self.client.take() {
            drop(open);
            let _ = client.join();
        }
    }
}
