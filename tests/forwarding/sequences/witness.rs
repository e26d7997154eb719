//! Sends every probe over and over, and judges each that arrives by the files that may have been in force on its way.

use super::file::{File, Probe};
use crate::network::Network;
use crate::traffic::Tap;
use anyhow::Result;
use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

const MAGIC: [u8; 4] = *b"seq!";
/// About ten minutes.
const MOST_ROUNDS: usize = 300_000;

#[derive(Default)]
pub struct Record {
    /// For each period so far, the files that may be in force in it.
    periods: Vec<Vec<File>>,
    /// The probes that were sent in the last period and have arrived, each with its host.
    pub arrived: BTreeSet<(usize, u8)>,
    pub escaped: Vec<String>,
}

#[derive(Default)]
pub struct Witness {
    record: Mutex<Record>,
    is_done: AtomicBool,
}

impl Witness {
    pub fn record(&self) -> MutexGuard<'_, Record> {
        self.record.lock().unwrap()
    }

    /// From now on, any of these may be in force.
    pub fn expect(&self, files: &[&File]) {
        let mut record = self.record();
        record.periods.push(files.iter().copied().cloned().collect());
        record.arrived.clear();
    }

    pub fn stop(&self) {
        self.is_done.store(true, SeqCst);
    }

    pub fn run(&self, network: &Network) -> Result<()> {
        let (probes, host) = (Probe::all(), &network.hosts[0]);
        let taps = [1, 2].map(|number| network.hosts[number].namespace.enter(|| Tap::open("eth0")));
        let (taps, mut frames) = (taps.into_iter().collect::<Result<Vec<_>>>()?, (usize::MAX, Vec::new()));
        for _ in (0..MOST_ROUNDS).take_while(|_| !self.is_done.load(SeqCst)) {
            let period = self.record().periods.len() - 1;
            if frames.0 != period {
                let label = |number: usize| [MAGIC, [period as u8, (period >> 8) as u8, number as u8, 0]].concat();
                let frame = |(number, probe): (usize, &Probe)| {
                    probe.frame(label(number).try_into().unwrap(), host.gateway, host.sender.mac)
                };
                frames = (period, probes.iter().enumerate().map(frame).collect());
            }
            host.sender.offer(&frames.1);
            std::thread::sleep(Duration::from_millis(2));
            for (frame, host) in
                taps.iter().zip(1..).flat_map(|(tap, host)| tap.drain().into_iter().map(move |it| (it, host)))
            {
                let Some([b's', b'e', b'q', b'!', low, high, number, _]) = frame.0.last_chunk().copied() else {
                    continue;
                };
                // An ICMP error quotes one.
                if frame.0.len() > frames.1[usize::from(number)].0.len() {
                    continue;
                }
                let (sent_in, probe) = (usize::from(u16::from_le_bytes([low, high])), &probes[usize::from(number)]);
                let mut record = self.record();
                if record.periods[sent_in..].iter().flatten().all(|file| file.host_of(probe).is_none()) {
                    record.escaped.push(format!("{probe:?} reached host {host}"));
                } else if sent_in + 1 == record.periods.len() {
                    record.arrived.insert((number.into(), host));
                }
            }
        }
        Ok(())
    }
}
