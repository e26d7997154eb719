//! The datagrams of sFlow version 5, as sflow.org's `sflow_version_5.txt` lays them out.

use super::counters::InterfaceTraffic;
use crate::net::{IfIndex, octets};
use std::net::IpAddr;

/// With this much in its samples, a datagram fits IPv6's smallest MTU.
pub const MOST_SAMPLE_BYTES: usize = 1180;
const FLOW_SAMPLE: u32 = 1;
const COUNTER_SAMPLE: u32 = 2;
const SAMPLED_HEADER: u32 = 1;
const EXTENDED_ROUTER: u32 = 1002;
const INTERFACE_COUNTERS: u32 = 1;
const PORT_NAME: u32 = 1005;
const ETHERNET: u32 = 1;
/// sFlow counts it in a frame's length.
const FCS: u32 = 4;
const UNKNOWN: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Output {
    Unknown,
    Interface(IfIndex),
    /// The router itself.
    Local,
    Dropped(Discard),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Discard {
    NoRoute = 0,
    Other = 256,
    Filter = 258,
    NoBuffer = 259,
    Policer = 261,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Routing {
    /// Unspecified if the destination is on the link.
    pub next_hop: IpAddr,
    /// Those of the routes to the source and to the destination.
    pub prefix_lengths: [u8; 2],
}

pub struct FlowSample<'a> {
    pub sequence: u32,
    pub ingress: IfIndex,
    pub output: Output,
    pub rate: u32,
    /// The packets that its interface's samples have been taken from, and the samples that were lost.
    pub pool: u32,
    pub lost: u32,
    pub length: usize,
    pub frame: &'a [u8],
    pub routing: Option<Routing>,
}

fn words(numbers: &[u32]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_be_bytes()).collect()
}

fn opaque(bytes: &[u8]) -> Vec<u8> {
    [&words(&[bytes.len() as u32]), bytes, &[0; 3][..bytes.len().next_multiple_of(4) - bytes.len()]].concat()
}

fn record(format: u32, parts: &[Vec<u8>]) -> Vec<u8> {
    [words(&[format]), opaque(&parts.concat())].concat()
}

fn list(items: &[Vec<u8>]) -> Vec<u8> {
    [words(&[items.len() as u32]), items.concat()].concat()
}

fn address(address: IpAddr) -> Vec<u8> {
    [&words(&[if address.is_ipv4() { 1 } else { 2 }]), &octets(address)[..]].concat()
}

/// The bits above are for the kind of source.
fn index(IfIndex(index): IfIndex) -> u32 {
    index & 0xff_ffff
}

impl FlowSample<'_> {
    pub fn encode(&self) -> Vec<u8> {
        let output = match self.output {
            Output::Unknown => 0,
            Output::Interface(egress) => index(egress),
            Output::Local => 0x3fff_ffff,
            Output::Dropped(reason) => 1 << 30 | reason as u32,
        };
        let mut records =
            vec![record(SAMPLED_HEADER, &[words(&[ETHERNET, self.length as u32 + FCS, FCS]), opaque(self.frame)])];
        records.extend(
            self.routing
                .map(|it| record(EXTENDED_ROUTER, &[address(it.next_hop), words(&it.prefix_lengths.map(u32::from))])),
        );
        let (ingress, &Self { sequence, rate, pool, lost, .. }) = (index(self.ingress), self);
        record(FLOW_SAMPLE, &[words(&[sequence, ingress, rate, pool, lost, ingress, output]), list(&records)])
    }
}

/// All packets count as unicast.
pub fn counter_sample(sequence: u32, traffic: &InterfaceTraffic) -> Vec<u8> {
    let ((ethernet, full_duplex, enabled), long) = ((6, 1, 1), |number: u64| number.to_be_bytes().to_vec());
    let own = index(IfIndex(traffic.index));
    let counters = [
        words(&[own, ethernet]),
        long(u64::from(traffic.speed.unwrap_or(0)) * 1_000_000),
        words(&[full_duplex, enabled | u32::from(traffic.up) << 1]),
        long(traffic.received_bytes),
        words(&[traffic.received as u32, 0, 0, traffic.dropped as u32, UNKNOWN, UNKNOWN]),
        long(traffic.sent_bytes),
        words(&[traffic.sent as u32, 0, 0, UNKNOWN, UNKNOWN, 0]),
    ];
    let records = [record(INTERFACE_COUNTERS, &counters), record(PORT_NAME, &[opaque(traffic.name.as_bytes())])];
    record(COUNTER_SAMPLE, &[words(&[sequence, own]), list(&records)])
}

pub fn datagram((agent, sub_agent): (IpAddr, u32), sequence: u32, uptime_ms: u32, samples: &[Vec<u8>]) -> Vec<u8> {
    [words(&[5]), address(agent), words(&[sub_agent, sequence, uptime_ms]), list(samples)].concat()
}
