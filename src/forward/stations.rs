//! The table of stations: which member of a bridge has a MAC address, or which endpoint of a tunnel.
//!
//! It is a copy of the kernel's own tables, and holds only what the fast path can use. So a frame whose station is missing
//! goes to the kernel, which floods it or learns from it. The workers and the XDP programs read the same memory.

use super::flow::mix;
use super::interfaces::LOWER_SHIFT;
use crate::fib::MULTIPLIER;
use crate::net::MacAddr;
use bytemuck::{Pod, Zeroable};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};

include!("stations_layout.rs");

const _: () = assert!(size_of::<Endpoint>() == ENDPOINT_WORDS * size_of::<u64>());

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StationKey(u64);

impl StationKey {
    fn new(scope: u64, rest: u64) -> Self {
        Self(scope << LOWER_SHIFT | rest & ((1 << LOWER_SHIFT) - 1))
    }

    pub fn of_mac(interface: u16, mac: MacAddr) -> Self {
        Self::new(interface.into(), mac.as_word())
    }

    /// For the frames that come in by a port or a bond, with the tag of a VLAN or else with zero.
    pub fn of_member(lower: u8, vlan: u16) -> Self {
        Self::new(SCOPE_MEMBERS, u64::from(lower) << 16 | u64::from(vlan))
    }

    pub fn of_receipt(receipt: &Receipt) -> Self {
        let words: [u64; 5] = bytemuck::cast(*receipt);
        Self::new(SCOPE_RECEIPTS, words.into_iter().fold(0, |hash, word| mix(hash ^ word)))
    }

    /// The number of the interface, and the address on it.
    pub fn as_mac(self) -> (u16, MacAddr) {
        let [mac @ .., low, high] = self.0.to_le_bytes();
        (u16::from_le_bytes([low, high]), MacAddr(mac))
    }
}

impl Stations {
    fn bucket(&self, StationKey(key): StationKey) -> &[Station; BUCKET_STATIONS] {
        &self.buckets[(key.wrapping_mul(MULTIPLIER) >> (64 - STATION_BUCKET_BITS)) as usize]
    }

    pub fn find(&self, key: StationKey) -> Option<Place> {
        let station = self.bucket(key).iter().find(|it| it.key.load(Acquire) == key.0)?;
        Some(bytemuck::cast(station.place.load(Acquire))).filter(|_| station.key.load(Relaxed) == key.0)
    }

    /// Adds, changes or removes one. Returns false if it finds no room.
    pub fn set(&self, key: StationKey, place: Option<Place>) -> bool {
        let holding = |wanted: u64| self.bucket(key).iter().find(|it| it.key.load(Relaxed) == wanted);
        let Some(place) = place else {
            holding(key.0).inspect(|station| station.key.store(0, Release));
            return true;
        };
        let Some(station) = holding(key.0).or_else(|| holding(0)) else { return false };
        if self.find(key).is_none_or(|old| Place { is_seen: 0, ..old } != place) {
            station.place.store(bytemuck::cast(place), Release);
            station.key.store(key.0, Release);
        }
        true
    }

    pub fn keys(&self) -> impl Iterator<Item = StationKey> {
        self.buckets.as_flattened().iter().map(|it| StationKey(it.key.load(Relaxed))).filter(|key| key.0 != 0)
    }

    /// Those that have sent a frame past the kernel since the last call.
    pub fn take_seen(&self) -> impl Iterator<Item = StationKey> {
        let seen: u64 = bytemuck::cast(Place { is_seen: u8::MAX, ..Place::default() });
        let marked = self.buckets.as_flattened().iter().filter(move |it| it.place.load(Relaxed) & seen != 0);
        marked.inspect(move |it| _ = it.place.fetch_and(!seen, Relaxed)).map(|it| StationKey(it.key.load(Relaxed)))
    }

    fn cell(&self, number: u16) -> &EndpointCell {
        &self.endpoints[usize::from(number) % ENDPOINTS]
    }

    /// `None` unless it has been checked against this clearance.
    pub fn endpoint(&self, number: u16, clearance: u32) -> Option<Endpoint> {
        let (cell, stamp) = (self.cell(number), self.cell(number).stamp.load(Acquire));
        let words = cell.words.each_ref().map(|word| word.load(Relaxed));
        fence(Acquire);
        (clearance != 0 && stamp >> 32 == u64::from(clearance) && cell.stamp.load(Relaxed) == stamp)
            .then(|| bytemuck::cast(words))
    }

    /// No reader takes it up from now on.
    pub fn withdraw_endpoint(&self, number: u16) {
        self.cell(number).stamp.store(0, Release);
    }

    /// One that changes must have been withdrawn a while ago. `revision` tells its contents apart.
    pub fn set_endpoint(&self, number: u16, endpoint: &Endpoint, clearance: u32, revision: u32) {
        let (cell, words) = (self.cell(number), bytemuck::cast::<_, [u64; ENDPOINT_WORDS]>(*endpoint));
        cell.words.iter().zip(words).for_each(|(to, word)| to.store(word, Relaxed));
        cell.stamp.store(u64::from(clearance) << 32 | u64::from(revision), Release);
    }

    pub fn set_due(&self, number: u16) {
        self.cell(number).is_due.store(1, Relaxed);
    }

    /// Whether the kernel is to send this packet to an endpoint.
    pub fn take_due(&self, number: u16) -> bool {
        let is_due = &self.cell(number).is_due;
        is_due.load(Relaxed) != 0 && is_due.swap(0, Relaxed) != 0
    }
}
