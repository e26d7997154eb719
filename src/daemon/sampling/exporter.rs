//! Sending samples to the collectors. Nothing here waits: what a socket does not take at once is lost.

use crate::config::SflowConfig;
use crate::dataplane::observe::samples::Sampled;
use crate::net::{Family, IfIndex};
use crate::status::counters::InterfaceTraffic;
use crate::status::sflow::{self, FlowSample, MOST_SAMPLE_BYTES, Output, Routing};
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

/// For a datagram to fill.
const LONGEST_WAIT: Duration = Duration::from_millis(250);

struct Collector {
    address: SocketAddr,
    /// Its own, as the datagrams for one that does not answer ARP fill a socket's buffer.
    socket: Option<UdpSocket>,
    has_warned: bool,
}

impl Collector {
    fn send(&mut self, datagram: &[u8]) -> std::io::Result<()> {
        let socket = match &mut self.socket {
            Some(socket) => socket,
            none => none.insert(UdpSocket::bind((Family::of(self.address.ip()).default_prefix().addr(), 0))?),
        };
        socket2::SockRef::from(&*socket)
            .send_to_with_flags(datagram, &self.address.into(), libc::MSG_DONTWAIT)
            .map(drop)
    }
}

/// Of one interface.
#[derive(Default)]
struct Sequences {
    flows: u32,
    counters: u32,
    pool: u32,
}

pub struct Exporter {
    /// The address, and the number of the sub-agent.
    agent: (IpAddr, u32),
    collectors: Vec<Collector>,
    started: Instant,
    datagrams: u32,
    interfaces: BTreeMap<IfIndex, Sequences>,
    waiting: Vec<Vec<u8>>,
    waiting_since: Instant,
}

fn next(sequence: &mut u32) -> u32 {
    *sequence = sequence.wrapping_add(1);
    *sequence
}

impl Exporter {
    pub fn new(sub_agent: u32) -> Self {
        let ((collectors, datagrams, interfaces, waiting), now) = (Default::default(), Instant::now());
        Self {
            agent: ([0; 4].into(), sub_agent),
            collectors,
            started: now,
            datagrams,
            interfaces,
            waiting,
            waiting_since: now,
        }
    }

    pub fn configure(&mut self, config: Option<&SflowConfig>, router_id: IpAddr) {
        self.flush();
        self.agent.0 = config.and_then(|it| it.agent_address).unwrap_or(router_id);
        let addresses = config.into_iter().flat_map(|it| &it.collectors);
        self.collectors = addresses.map(|it| Collector { address: it.0, socket: None, has_warned: false }).collect();
    }

    fn add(&mut self, sample: Vec<u8>) {
        if self.waiting.iter().chain([&sample]).map(Vec::len).sum::<usize>() > MOST_SAMPLE_BYTES {
            self.flush();
        }
        if self.waiting.is_empty() {
            self.waiting_since = Instant::now();
        }
        self.waiting.push(sample);
    }

    pub fn add_flow(&mut self, sampled: &Sampled, (output, routing): (Output, Option<Routing>), lost: u32) {
        let (&Sampled { rate, length, ref frame, .. }, ingress) = (sampled, sampled.course.ingress);
        let sequences = self.interfaces.entry(ingress).or_default();
        sequences.pool = sequences.pool.wrapping_add(rate);
        let (sequence, pool) = (next(&mut sequences.flows), sequences.pool);
        self.add(FlowSample { sequence, ingress, output, rate, pool, lost, length, frame, routing }.encode());
    }

    pub fn add_counters(&mut self, interfaces: &[InterfaceTraffic]) {
        for traffic in interfaces {
            let sequence = next(&mut self.interfaces.entry(IfIndex(traffic.index)).or_default().counters);
            self.add(sflow::counter_sample(sequence, traffic));
        }
    }

    pub fn forget_unless(&mut self, exists: impl Fn(&IfIndex) -> bool) {
        self.interfaces.retain(|index, _| exists(index));
    }

    pub fn flush_if_due(&mut self) {
        if self.waiting_since.elapsed() >= LONGEST_WAIT {
            self.flush();
        }
    }

    fn flush(&mut self) {
        if self.waiting.is_empty() {
            return;
        }
        let (samples, uptime) = (std::mem::take(&mut self.waiting), self.started.elapsed().as_millis() as u32);
        let datagram = sflow::datagram(self.agent, next(&mut self.datagrams), uptime, &samples);
        for collector in &mut self.collectors {
            if let Err(error) = collector.send(&datagram)
                && !std::mem::replace(&mut collector.has_warned, true)
            {
                tracing::warn!("cannot send sFlow to {}, but will keep trying: {error}", collector.address);
            }
        }
    }
}
