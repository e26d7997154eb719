//! A steady stream of numbered datagrams, which shows when a path was broken.

use super::Namespace;
use anyhow::{Result, anyhow};
use nix::sys::socket::{setsockopt, sockopt};
use std::net::{IpAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

const PORT: u16 = 7777;
const LONGEST_RUN: Duration = Duration::from_secs(180);
/// A probe this old is taken to have been lost.
const IN_FLIGHT: Duration = Duration::from_millis(200);

#[derive(Default)]
struct Record {
    /// When each probe left, and the sink that it reached.
    probes: Vec<(Instant, Option<usize>)>,
    /// How many of the first probes are left out of the outcome.
    forgotten: usize,
    stop_sending: bool,
    stop_receiving: bool,
}

pub struct Probe {
    record: Arc<Mutex<Record>>,
    interval: Duration,
    thread: Option<JoinHandle<()>>,
    thread_id: i32,
}

#[derive(Debug)]
pub struct Outcome {
    pub sent: usize,
    pub lost: usize,
    /// From the first lost probe to the last, and one interval.
    pub outage: Duration,
    /// When the last probe that arrived was sent.
    pub last_passed: Option<Instant>,
}

impl Probe {
    /// Sends to each of `targets` in turn until dropped, for three minutes at most. The `sinks` own them.
    pub fn start(from: &Namespace, sinks: &[&Namespace], targets: Vec<IpAddr>, interval: Duration) -> Result<Self> {
        let anywhere = crowfly::internals::net::Family::of(targets[0]).unspecified();
        let open = |namespace: &Namespace, port| {
            let socket = namespace.enter(|| Ok(UdpSocket::bind((anywhere, port))?))?;
            setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20))?;
            socket.set_nonblocking(true)?;
            anyhow::Ok(socket)
        };
        let sender = open(from, 0)?;
        let receivers = sinks.iter().map(|sink| open(sink, PORT)).collect::<Result<Vec<_>>>()?;
        let record = Arc::new(Mutex::new(Record::default()));
        let (shared, (tell, told)) = (record.clone(), std::sync::mpsc::channel());
        let thread = std::thread::spawn(move || {
            let _ = tell.send(nix::unistd::gettid().as_raw());
            let start = Instant::now();
            for target in targets.iter().cycle().take_while(|_| start.elapsed() < LONGEST_RUN) {
                if !shared.lock().expect("no holder panics").step(&sender, *target, &receivers) {
                    break;
                }
                std::thread::sleep(interval);
            }
        });
        Ok(Self { record, interval, thread: Some(thread), thread_id: told.recv()? })
    }

    /// A probe every 2 ms from one host to another.
    pub fn between(from: &Namespace, to: &Namespace, address: &str) -> Result<Self> {
        Self::start(from, &[to], vec![address.parse::<IpAddr>()?], Duration::from_millis(2))
    }

    /// Keeps the pace even while the routers use every processor.
    pub fn run_in_real_time(&self) -> Result<()> {
        super::output_of(std::process::Command::new("chrt").args(["-f", "-p", "1", &self.thread_id.to_string()]))
            .map(drop)
    }

    fn record(&self) -> std::sync::MutexGuard<'_, Record> {
        self.record.lock().expect("no holder panics")
    }

    /// Waits until `count` probes in a row, sent from now on, have reached the sink at this position.
    pub fn wait_flowing(&self, sink: usize, count: usize) -> Result<()> {
        let first = self.record().probes.len();
        super::wait_until("the probes to arrive", || {
            let record = self.record();
            let newest_first = record.probes[first..].iter().rev();
            let decided = newest_first.skip_while(|(sent, reached)| reached.is_none() && sent.elapsed() < IN_FLIGHT);
            Ok(decided.take(count).filter(|(_, reached)| *reached == Some(sink)).count() == count)
        })
    }

    /// Leaves the probes so far out of the outcome.
    pub fn forget(&self) {
        let mut record = self.record();
        record.forgotten = record.probes.len();
    }

    pub fn finish(mut self) -> Result<Outcome> {
        self.record().stop_sending = true;
        std::thread::sleep(IN_FLIGHT);
        self.stop()?;
        let record = self.record();
        let probes = &record.probes[record.forgotten..];
        let lost: Vec<_> = probes.iter().filter(|(_, reached)| reached.is_none()).map(|(sent, _)| *sent).collect();
        let outage = lost.first().zip(lost.last()).map(|(first, last)| *last - *first + self.interval);
        let last_passed = probes.iter().rfind(|(_, reached)| reached.is_some()).map(|(sent, _)| *sent);
        Ok(Outcome { sent: probes.len(), lost: lost.len(), outage: outage.unwrap_or_default(), last_passed })
    }

    fn stop(&mut self) -> Result<()> {
        self.record().stop_receiving = true;
        self.thread.take().map_or(Ok(()), |thread| thread.join().map_err(|_| anyhow!("the probe panicked")))
    }
}

impl Record {
    /// Sends one probe and notes those that have arrived. Returns whether to go on.
    fn step(&mut self, sender: &UdpSocket, target: IpAddr, receivers: &[UdpSocket]) -> bool {
        if !self.stop_sending && !self.stop_receiving {
            self.probes.push((Instant::now(), None));
            // A probe that cannot be sent counts as lost.
            let _ = sender.send_to(&(self.probes.len() - 1).to_ne_bytes(), (target, PORT));
        }
        let mut number = [0; size_of::<usize>()];
        for (sink, receiver) in receivers.iter().enumerate() {
            while receiver.recv(&mut number).is_ok() {
                if let Some(probe) = self.probes.get_mut(usize::from_ne_bytes(number)) {
                    probe.1 = Some(sink);
                }
            }
        }
        !self.stop_receiving
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}
