//! The heaviest sources, destinations and ports among samples, in bounded memory.

use super::counters::short;
use super::table::{Row, table};
use crate::config::Protocol;
use crate::forward::headers::past_tags;
use crate::forward::key::Parsed;
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::hash::Hash;
use std::net::IpAddr;

/// At twice so many of one kind, the lighter half is forgotten.
const KEPT: usize = 2048;
pub const MOST_ROWS: usize = 1000;

/// Bytes and packets.
struct Weights<K>(HashMap<K, [u64; 2]>);

impl<K> Default for Weights<K> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<K: Copy + Ord + Hash> Weights<K> {
    fn add(&mut self, key: K, more: [u64; 2]) {
        if self.0.len() == 2 * KEPT {
            self.0 = self.heaviest(KEPT).into_iter().collect();
        }
        self.0.entry(key).or_default().iter_mut().zip(more).for_each(|(sum, more)| *sum += more);
    }

    fn heaviest(&self, count: usize) -> Vec<(K, [u64; 2])> {
        let mut all = Vec::from_iter(self.0.iter().map(|(key, weight)| (*key, *weight)));
        all.sort_unstable_by_key(|(key, weight)| (std::cmp::Reverse(*weight), *key));
        all.truncate(count);
        all
    }
}

#[derive(Default)]
pub struct Talkers {
    samples: u64,
    all: [u64; 2],
    /// The sources and the destinations.
    addresses: [Weights<IpAddr>; 2],
    ports: [Weights<(u8, Option<u16>)>; 2],
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Talker {
    /// An address, or such as `udp 53`.
    pub name: String,
    pub bits_per_second: u64,
    pub packets_per_second: u64,
    /// Of all the bits, from 0 to 1.
    pub share: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TalkersView {
    pub seconds: f64,
    pub samples: u64,
    /// One packet in so many is sampled now.
    pub sampling: u32,
    pub sources: Vec<Talker>,
    pub destinations: Vec<Talker>,
    pub source_ports: Vec<Talker>,
    pub destination_ports: Vec<Talker>,
}

impl Talkers {
    /// `frame` is the start of one that is `length` long, and stands for `rate` of them.
    pub fn add(&mut self, frame: &[u8], length: usize, rate: u32) {
        let Some(Parsed { addresses, key, .. }) = Parsed::of(past_tags(frame)) else { return };
        let weight = [length as u64 * u64::from(rate), rate.into()];
        (self.samples, self.all) = (self.samples + 1, [0, 1].map(|unit| self.all[unit] + weight[unit]));
        for (side, address) in addresses.into_iter().enumerate() {
            self.addresses[side].add(address, weight);
            self.ports[side].add((key.protocol, key.ports().map(|ports| ports[side])), weight);
        }
    }

    pub fn view(&self, seconds: f64, sampling: u32, rows: usize) -> TalkersView {
        let talker = |name, [bytes, packets]: [u64; 2]| Talker {
            name,
            bits_per_second: (bytes as f64 * 8.0 / seconds) as u64,
            packets_per_second: (packets as f64 / seconds).ceil() as u64,
            share: bytes as f64 / self.all[0].max(1) as f64,
        };
        let service = |(protocol, port): (u8, Option<u16>)| match (
            Protocol(protocol.into(), protocol.into()).to_string(),
            port,
        ) {
            (name, Some(port)) => format!("{name} {port}"),
            (name, None) if name.starts_with(char::is_numeric) => format!("protocol {name}"),
            (name, None) => name,
        };
        let [sources, destinations] = self.addresses.each_ref().map(|it| {
            it.heaviest(rows).into_iter().map(|(address, weight)| talker(address.to_string(), weight)).collect()
        });
        let [source_ports, destination_ports] = self
            .ports
            .each_ref()
            .map(|it| it.heaviest(rows).into_iter().map(|(key, weight)| talker(service(key), weight)).collect());
        TalkersView { seconds, samples: self.samples, sampling, sources, destinations, source_ports, destination_ports }
    }
}

struct Ranked<'a, const KIND: usize>(&'a Talker);

impl<const KIND: usize> Row for Ranked<'_, KIND> {
    fn headings() -> &'static [&'static str] {
        &const { [["SOURCE", "DESTINATION", "SOURCE PORT", "DESTINATION PORT"][KIND], "BIT/S", "PACKETS/S", "SHARE"] }
    }

    fn cells(&self) -> Vec<String> {
        let Talker { name, bits_per_second, packets_per_second, share } = self.0;
        vec![name.clone(), short(*bits_per_second), short(*packets_per_second), format!("{:.0}%", share * 100.0)]
    }
}

impl std::fmt::Display for TalkersView {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        fn of<const KIND: usize>(talkers: &[Talker]) -> String {
            table(&Vec::from_iter(talkers.iter().map(Ranked::<KIND>)))
        }
        let Self { seconds, samples, sampling, .. } = self;
        writeln!(f, "Estimated from {samples} samples over {seconds:.1} s, of one packet in {sampling}")?;
        let tables = [
            of::<0>(&self.sources),
            of::<1>(&self.destinations),
            of::<2>(&self.source_ports),
            of::<3>(&self.destination_ports),
        ];
        tables.iter().filter(|_| *samples > 0).try_for_each(|table| write!(f, "\n{table}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_heavy_source_keeps_its_whole_weight_in_a_flood_of_forged_ones() {
        let frame = |source: u32| {
            let start = [0x45, 0, 0, 28, 0, 0, 0, 0, 64, 17, 0, 0];
            [&[0; 12][..], &[8, 0], &start, &source.to_be_bytes(), &[192, 0, 2, 9, 0, 53, 0, 9, 0, 8, 0, 0]].concat()
        };
        let mut talkers = Talkers::default();
        for number in 0..50_000 {
            talkers.add(&frame(if number % 100 == 0 { 0x0a00_0001 } else { number }), 100, 10);
        }
        let view = talkers.view(2.0, 10, 1);
        let heavy =
            Talker { name: "10.0.0.1".into(), bits_per_second: 2_000_000, packets_per_second: 2500, share: 0.01 };
        assert_eq!((view.sources, &*view.source_ports[0].name), (vec![heavy], "udp 53"));
        assert!(talkers.addresses[0].0.len() <= 2 * KEPT);
    }
}
