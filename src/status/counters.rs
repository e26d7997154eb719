//! Counters, for `show counters`, `top` and the metrics.

use super::table::{Row, table};
use crate::forward::report::reasons_since;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

pub use crate::forward::report::{ByReason, FrameCounters, PortCounters, WorkerCounters};

/// The sums over all instances of one version.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct OspfCounters {
    pub received: u64,
    pub sent: u64,
    pub dropped: ByReason,
    pub spf_runs: u64,
    pub prefixes_calculated: u64,
    pub adjacencies_lost: u64,
    pub lsas: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RouteCounters {
    pub rib: u64,
    pub fib: u64,
    pub fib_bytes: u64,
    pub fib_swaps: u64,
    /// Routes of ours in the kernel.
    pub mirrored: u64,
    pub mirror_errors: u64,
    /// Whether the FIB and the kernel have caught up with the calculation.
    pub settled: bool,
}

/// All that has crossed an interface, on the fast path and through the kernel.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct InterfaceTraffic {
    pub name: String,
    pub index: u32,
    pub up: bool,
    /// In Mbit/s.
    pub speed: Option<u32>,
    pub received: u64,
    pub received_bytes: u64,
    pub sent: u64,
    pub sent_bytes: u64,
    /// The packets that came in and that the fast path dropped.
    pub dropped: u64,
}

/// With three digits and a letter, such as `1.25M`.
pub fn short(number: u64) -> String {
    let mut scaled = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .map(|(unit, letter)| (number as f64 / unit, letter));
    let written = |(value, letter): (f64, &str)| {
        format!("{value:.*}{letter}", usize::from(value < 99.95) + usize::from(value < 9.995))
    };
    scaled.find(|(value, _)| *value >= 0.9995 && number >= 1000).map_or(number.to_string(), written)
}

/// A row that shows bytes, or else a rate of them in bits.
struct Shown<T, const AS_BITS: bool>(T);

fn volume<const AS_BITS: bool>(bytes: u64) -> String {
    if AS_BITS { short(bytes * 8) } else { bytes.to_string() }
}

impl<const AS_BITS: bool> Row for Shown<&InterfaceTraffic, AS_BITS> {
    fn headings() -> &'static [&'static str] {
        match AS_BITS {
            true => &["INTERFACE", "PACKETS IN", "BIT/S IN", "PACKETS OUT", "BIT/S OUT"],
            false => &["INTERFACE", "PACKETS IN", "BYTES IN", "PACKETS OUT", "BYTES OUT"],
        }
    }

    fn cells(&self) -> Vec<String> {
        let InterfaceTraffic { name, received, received_bytes, sent, sent_bytes, .. } = self.0;
        vec![
            name.clone(),
            received.to_string(),
            volume::<AS_BITS>(*received_bytes),
            sent.to_string(),
            volume::<AS_BITS>(*sent_bytes),
        ]
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Counters {
    pub ports: Vec<PortCounters>,
    #[serde(default)]
    pub interfaces: Vec<InterfaceTraffic>,
    pub workers: Vec<WorkerCounters>,
    pub frames: FrameCounters,
    pub ospf: OspfCounters,
    pub routes: RouteCounters,
    /// Absent unless OSPFv3 runs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ospf3: Option<OspfCounters>,
    /// Absent unless IPv6 is routed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ipv6_routes: Option<RouteCounters>,
}

impl<const AS_BITS: bool> Row for Shown<&PortCounters, AS_BITS> {
    fn headings() -> &'static [&'static str] {
        &const {
            let [received, sent] = if AS_BITS { ["RX BIT/S", "TX BIT/S"] } else { ["RX BYTES", "TX BYTES"] };
            [
                "PORT",
                "RECEIVED",
                "FORWARDED",
                "DIVERTED",
                "TO KERNEL",
                "DROPPED",
                "RING DROPS",
                "TRANSMITTED",
                received,
                sent,
            ]
        }
    }

    fn cells(&self) -> Vec<String> {
        let (port, to_kernel, dropped) = (self.0, self.0.to_kernel.values().sum(), self.0.dropped.values().sum());
        let counts =
            [port.received, port.forwarded, port.diverted, to_kernel, dropped, port.ring_dropped, port.transmitted];
        let bytes = [port.received_bytes, port.transmitted_bytes].map(volume::<AS_BITS>);
        [port.name.clone()].into_iter().chain(counts.map(|count| count.to_string())).chain(bytes).collect()
    }
}

impl Row for WorkerCounters {
    fn headings() -> &'static [&'static str] {
        &["WORKER ON CPU", "RECEIVED", "BATCHES", "DROPPED"]
    }

    fn cells(&self) -> Vec<String> {
        [self.cpu as u64, self.received, self.batches, self.dropped].map(|count| count.to_string()).to_vec()
    }
}

/// Where, the fate, the reason, its packets and its bytes.
type Reason<'a> = (&'a str, &'a str, &'a str, u64, Option<u64>);

impl<const AS_BITS: bool> Row for Shown<Reason<'_>, AS_BITS> {
    fn headings() -> &'static [&'static str] {
        &const { ["WHERE", "FATE", "REASON", "PACKETS", if AS_BITS { "BIT/S" } else { "BYTES" }] }
    }

    fn cells(&self) -> Vec<String> {
        let (place, fate, reason, packets, bytes) = self.0;
        vec![
            place.to_owned(),
            fate.to_owned(),
            reason.to_owned(),
            packets.to_string(),
            bytes.map(volume::<AS_BITS>).unwrap_or_default(),
        ]
    }
}

impl Counters {
    /// Replaces every count that only grows by `change` of it and its value in `earlier`.
    pub fn since(mut self, earlier: &Self, change: impl Fn(u64, u64) -> u64) -> Self {
        let each =
            |pairs: &mut [(&mut u64, u64)]| pairs.iter_mut().for_each(|(now, then)| **now = change(**now, *then));
        let (ports, no_port) =
            (BTreeMap::from_iter(earlier.ports.iter().map(|it| (&it.name, it))), PortCounters::default());
        self.ports.iter_mut().for_each(|port| port.since(ports.get(&port.name).copied().unwrap_or(&no_port), &change));
        let (interfaces, idle) =
            (BTreeMap::from_iter(earlier.interfaces.iter().map(|it| (it.index, it))), InterfaceTraffic::default());
        for now in &mut self.interfaces {
            let then = interfaces.get(&now.index).copied().unwrap_or(&idle);
            each(&mut [
                (&mut now.received, then.received),
                (&mut now.received_bytes, then.received_bytes),
                (&mut now.sent, then.sent),
                (&mut now.sent_bytes, then.sent_bytes),
                (&mut now.dropped, then.dropped),
            ]);
        }
        for worker in &mut self.workers {
            let then = earlier.workers.iter().find(|other| other.cpu == worker.cpu).cloned().unwrap_or_default();
            each(&mut [
                (&mut worker.received, then.received),
                (&mut worker.batches, then.batches),
                (&mut worker.dropped, then.dropped),
            ]);
        }
        let (none, no_routes) = Default::default();
        for (ospf, then) in
            [(Some(&mut self.ospf), &earlier.ospf), (self.ospf3.as_mut(), earlier.ospf3.as_ref().unwrap_or(&none))]
        {
            let Some(ospf) = ospf else { continue };
            each(&mut [
                (&mut ospf.received, then.received),
                (&mut ospf.sent, then.sent),
                (&mut ospf.spf_runs, then.spf_runs),
                (&mut ospf.prefixes_calculated, then.prefixes_calculated),
                (&mut ospf.adjacencies_lost, then.adjacencies_lost),
            ]);
            reasons_since(&mut ospf.dropped, &then.dropped, &change);
        }
        let ipv6 = self.ipv6_routes.as_mut().map(|routes| (routes, earlier.ipv6_routes.as_ref().unwrap_or(&no_routes)));
        for (routes, then) in [(&mut self.routes, &earlier.routes)].into_iter().chain(ipv6) {
            each(&mut [(&mut routes.fib_swaps, then.fib_swaps), (&mut routes.mirror_errors, then.mirror_errors)]);
        }
        self
    }

    /// With OSPFv3 and IPv6 in the places of OSPFv2 and IPv4.
    pub fn of_ipv6(mut self) -> Self {
        Self {
            ospf: self.ospf3.take().unwrap_or_default(),
            routes: self.ipv6_routes.take().unwrap_or_default(),
            ..self
        }
    }

    /// The tables of ports, reasons, workers and interfaces. Rates of bytes are shown `AS_BITS`.
    pub fn traffic_tables<const AS_BITS: bool>(&self) -> String {
        let ports = self.ports.iter().flat_map(|port| {
            [("to kernel", &port.to_kernel, &port.to_kernel_bytes), ("dropped", &port.dropped, &port.dropped_bytes)]
                .map(|(fate, packets, bytes)| (&port.name[..], fate, packets, Some(bytes)))
        });
        let reasons = Vec::from_iter(ports.chain([("ospf", "dropped", &self.ospf.dropped, None)]).flat_map(
            |(place, fate, packets, bytes)| {
                let bytes_of = move |reason: &String| bytes.map(|it| it.get(reason).copied().unwrap_or(0));
                packets.iter().map(move |(reason, count)| {
                    Shown::<Reason<'_>, AS_BITS>((place, fate, reason, *count, bytes_of(reason)))
                })
            },
        ));
        let tables = [
            Some(table(&Vec::from_iter(self.ports.iter().map(Shown::<_, AS_BITS>)))),
            (!reasons.is_empty()).then(|| table(&reasons)),
            Some(table(&self.workers)),
            (!self.interfaces.is_empty())
                .then(|| table(&Vec::from_iter(self.interfaces.iter().map(Shown::<_, AS_BITS>)))),
        ];
        tables.into_iter().flatten().collect::<Vec<_>>().join("\n")
    }

    /// Each count as what it has grown by in a second, rounded up.
    pub fn rates(&self, earlier: &Self, seconds: f64) -> Self {
        self.clone().since(earlier, |now, then| (now.saturating_sub(then) as f64 / seconds).ceil() as u64)
    }
}

impl std::fmt::Display for Counters {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { frames, ospf, routes, .. } = self;
        writeln!(f, "{}", self.traffic_tables::<false>())?;
        writeln!(
            f,
            "frames  {} in all: {} free, {} receiving, {} transmitting",
            frames.total, frames.free, frames.receiving, frames.transmitting
        )?;
        writeln!(
            f,
            "ospf    {} packets received, {} sent; {} LSAs; {} SPF runs; {} adjacencies lost",
            ospf.received, ospf.sent, ospf.lsas, ospf.spf_runs, ospf.adjacencies_lost
        )?;
        writeln!(
            f,
            "routes  {} in the RIB, {} in the FIB ({} KiB), {} mirrored into the kernel",
            routes.rib,
            routes.fib,
            routes.fib_bytes / 1024,
            routes.mirrored
        )
    }
}
