//! A busy LAN on the router under test: many hosts, of which some come and go all the time.

use crate::support::Namespace;
use anyhow::{Context, Result};
use std::io::Write;
use std::net::Ipv4Addr;
use std::process::Stdio;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

const INTERFACE: &str = "lan0";
/// So many hosts go, and come back, in each pause: 1,000 changes a second.
const AT_ONCE: u32 = 5;
const PAUSE: Duration = Duration::from_millis(10);
/// An hour.
const MOST_PAUSES: u32 = 360_000;

/// The changes end when this is dropped.
pub struct BusyLan(Option<(mpsc::Sender<()>, JoinHandle<()>)>);

fn command(verb: &str, host: u32) -> String {
    format!("neighbor {verb} {} lladdr 02:00:00:00:00:77 dev {INTERFACE}\n", Ipv4Addr::from(0x6440_0002 + host))
}

impl BusyLan {
    pub fn start(router: &Namespace, hosts: u32) -> Result<Self> {
        router.address(INTERFACE, "100.64.0.1/16")?;
        router.ip(&String::from_iter((0..hosts).map(|host| command("add", host))))?;
        let mut ip = router.command("ip").args(["-batch", "-"]).stdin(Stdio::piped()).spawn()?;
        let (mut input, (running, stopped)) = (ip.stdin.take().context("no input")?, mpsc::channel());
        let thread = std::thread::spawn(move || {
            for pause in (0..MOST_PAUSES).take_while(|_| stopped.recv_timeout(PAUSE) == Err(RecvTimeoutError::Timeout))
            {
                let some = (0..AT_ONCE).map(|place| (pause * AT_ONCE + place) % hosts);
                let lines = String::from_iter(some.map(|host| command("delete", host) + &command("add", host)));
                input.write_all(lines.as_bytes()).expect("the hosts to come and go");
            }
            drop(input);
            let _ = ip.wait();
        });
        Ok(Self(Some((running, thread))))
    }
}

impl Drop for BusyLan {
    fn drop(&mut self) {
        if let Some((running, thread)) = self.0.take() {
            drop(running);
            let _ = thread.join();
        }
    }
}
