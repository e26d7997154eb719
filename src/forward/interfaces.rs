//! The table of interfaces: which one a frame has come in by, and the tags and the port that it leaves with.
//!
//! VLANs, bonds and macvlans are rows here, and no cases in the pipeline. The workers and the XDP programs read the
//! same memory. `dataplane/tables/interfaces.rs` says who writes it.
//! A reader that misses a row leaves its frame to the kernel.

use super::headers::{ETHER_TYPE, TAG, TAG_TYPES, TYPE_IPV4, TYPE_IPV6};
use crate::config::RpFilter;
use crate::fib::{INTERFACES, MULTIPLIER, SLOTS, buckets};
use crate::net::{IfIndex, MacAddr, NextHop, Vlan};
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};

include!("layout.rs");

const _: () = assert!(size_of::<Interface>() == 64 && NO_PORT as usize == SLOTS - 1);
const _: () = assert!(BRIDGED as usize == SLOTS + BONDS);
const MAC: u64 = (1 << LOWER_SHIFT) - 1;

/// What an interface lies on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lower {
    Port(u8),
    Bond(u8),
    Bridge,
    Tunnel,
}

impl Lower {
    pub fn code(self) -> u8 {
        match self {
            Self::Port(slot) => slot,
            Self::Bond(number) => SLOTS as u8 + number,
            Self::Bridge => BRIDGED,
            Self::Tunnel => TUNNELLED,
        }
    }
}

/// All that a row says of its interface, but for what it lies on.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Row {
    pub index: IfIndex,
    pub mac: MacAddr,
    pub mtu: u16,
    /// At most two, the outer one first.
    pub vlans: Vec<Vlan>,
    pub is_macvlan: bool,
    pub prioritizes_by_tos: bool,
    pub rp_filter: RpFilter,
    pub ipv6_rp_filter: RpFilter,
}

/// How a frame has come in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, align(4))]
pub struct Arrival {
    pub interface: u16,
    /// With all that a tunnel has put before the packet.
    pub tag_bytes: u8,
    /// That of its inner tag.
    pub tag_priority: u8,
}

impl Arrival {
    pub fn plain(slot: u8) -> Self {
        Self { interface: slot.into(), tag_bytes: 0, tag_priority: 0 }
    }
}

impl From<RpFilter> for SourceCheck {
    fn from(rp_filter: RpFilter) -> Self {
        match rp_filter {
            RpFilter::Off => Self::Off,
            RpFilter::Strict => Self::Strict,
            RpFilter::Loose => Self::Loose,
        }
    }
}

impl Interface {
    /// Zero if the row is not in use.
    pub fn index(&self) -> IfIndex {
        IfIndex(self.ifindex.load(Relaxed))
    }

    #[inline(always)]
    pub fn source_check(&self, is_ipv6: bool) -> SourceCheck {
        match self.source_checks[usize::from(is_ipv6)].load(Relaxed) {
            0 => SourceCheck::Off,
            1 => SourceCheck::Strict,
            _ => SourceCheck::Loose,
        }
    }

    /// The code of what it lies on.
    #[inline(always)]
    pub fn lower(&self) -> u8 {
        (self.station.load(Relaxed) >> LOWER_SHIFT) as u8
    }

    pub fn mac(&self) -> MacAddr {
        MacAddr(self.station.load(Relaxed).to_le_bytes().first_chunk().copied().unwrap_or_default())
    }

    pub fn tag_bytes(&self) -> u8 {
        self.tag_bytes.load(Relaxed)
    }

    /// It receives nothing until it is told to.
    pub fn set(&self, row: &Row, lower: Lower) {
        let words = |word: fn(&Vlan) -> u64, shift: usize| {
            row.vlans.iter().enumerate().fold(0, |all, (place, vlan)| all | word(vlan) << (place * shift))
        };
        let station = row.mac.as_word() | u64::from(lower.code()) << LOWER_SHIFT;
        let station = if row.is_macvlan { station } else { station | OWNS_LINK };
        let tags = words(|vlan| u32::from_le_bytes(vlan.tag()).into(), 32);
        if (self.station.load(Relaxed) & !RECEIVES, self.tags.load(Relaxed)) != (station, tags) {
            self.station.store(station, Relaxed);
            self.tags.store(tags, Release);
        }
        self.tag_bytes.store((row.vlans.len() * TAG) as u8, Relaxed);
        self.egress_priorities.store(words(|vlan| u64::from_le_bytes(vlan.egress_priorities), 4), Relaxed);
        let ingress = row.vlans.last().map_or([0; 8], |vlan| vlan.ingress_priorities);
        self.ingress_priorities.store(ingress.into_iter().rfold(0, |all, priority| all << 4 | priority & 7), Relaxed);
        self.prioritizes_by_tos.store(row.prioritizes_by_tos.into(), Relaxed);
        self.mtu.store(row.mtu, Relaxed);
        for (check, rp_filter) in self.source_checks.iter().zip([row.rp_filter, row.ipv6_rp_filter]) {
            check.store(SourceCheck::from(rp_filter) as u8, Relaxed);
        }
        self.ifindex.store(row.index.0, Relaxed);
    }

    pub fn set_receiving(&self, receives: bool) {
        let station = self.station.load(Relaxed) & !RECEIVES;
        self.station.store(if receives { station | RECEIVES } else { station }, Release);
    }

    pub fn set_idle(&self, is_idle: bool) {
        self.is_idle.store(is_idle.into(), Release);
    }

    /// An IP packet in the frame that a neighbor would send it to this interface in.
    pub fn framed(&self, packet: &[u8]) -> Vec<u8> {
        let (station, tags) = (self.station.load(Relaxed).to_le_bytes(), self.tags.load(Relaxed).to_le_bytes());
        let ether_type = if packet.first().is_some_and(|first| first >> 4 == 6) { TYPE_IPV6 } else { TYPE_IPV4 };
        let tags = &tags[..usize::from(self.tag_bytes.load(Relaxed)).min(MOST_TAG_BYTES)];
        [&station[..ETHER_TYPE / 2], &[0; ETHER_TYPE / 2], tags, &ether_type, packet].concat()
    }

    /// A direction that is not named keeps its mark unless `unmarks`.
    pub fn mark_filtered(&self, directions: [bool; 2], unmarks: bool) {
        let marks = self.filtered.iter().zip(directions).filter(|(_, is_filtered)| *is_filtered || unmarks);
        marks.for_each(|(mark, is_filtered)| mark.store(is_filtered.into(), Release));
    }

    /// The rest stays, for a packet that has just been routed to it.
    pub fn retire(&self) {
        self.set_receiving(false);
        self.ifindex.store(0, Relaxed);
    }

    /// Linux's priority for a packet that has come in by this interface. Only IPv4 has a `type_of_service`.
    fn priority(&self, arrival: Arrival, type_of_service: Option<u8>) -> u32 {
        match type_of_service.filter(|_| self.prioritizes_by_tos.load(Relaxed) != 0) {
            Some(tos) => TOS_PRIORITIES >> (4 * (tos >> 3 & 3)) & 7,
            None => self.ingress_priorities.load(Relaxed) >> (4 * (arrival.tag_priority & 7)) & 7,
        }
    }
}

/// How a packet leaves.
pub(super) struct Departure {
    pub port: u8,
    pub tags: u64,
    pub tag_bytes: u8,
}

/// Where in the index the search for a row starts.
#[inline(always)]
fn first_place(tags: u64, station: u64) -> usize {
    ((tags.wrapping_mul(MULTIPLIER) ^ station).wrapping_mul(MULTIPLIER) >> (64 - INDEX_BITS)) as usize
}

impl Interfaces {
    #[inline(always)]
    pub fn row(&self, number: u16) -> &Interface {
        &self.rows[usize::from(number) % INTERFACES]
    }

    /// Whether a port's frames have to be looked up.
    #[inline(always)]
    pub fn is_carrier(&self, slot: u8) -> bool {
        self.carriers.load(Relaxed) >> (usize::from(slot) % SLOTS) & 1 == 1
    }

    #[inline(always)]
    pub fn has_carriers(&self) -> bool {
        self.carriers.load(Relaxed) != 0
    }

    /// The slot of a port whose frames can be for an interface that lies on top of one.
    pub fn port_beneath(&self, number: u16) -> Option<u8> {
        let lower = self.row(number).lower();
        (0..NO_PORT).find(|slot| match lower {
            BRIDGED => self.bridged.load(Relaxed) >> slot & 1 == 1,
            TUNNELLED => self.is_carrier(*slot) || self.row((*slot).into()).index() != IfIndex(0),
            _ => self.is_carrier(*slot) && self.lowers[usize::from(*slot)].load(Relaxed) == lower,
        })
    }

    /// The row with these tags whose station has these bits under the mask.
    #[inline(always)]
    fn find(&self, tags: u64, station: u64, mask: u64) -> Option<u16> {
        let first = first_place(tags, station);
        for place in first..first + PROBES {
            let number = self.index[place % self.index.len()].load(Relaxed).checked_sub(1)?;
            let row = self.row(number);
            if row.tags.load(Acquire) == tags
                && row.station.load(Relaxed) & mask == station
                && row.is_idle.load(Relaxed) == 0
            {
                return Some(number);
            }
        }
        None
    }

    /// What the station of an interface has above its MAC address, if it receives by this port.
    #[inline(always)]
    pub(super) fn link_of(&self, slot: u8) -> u64 {
        u64::from(self.lowers[usize::from(slot) % SLOTS].load(Relaxed)) << LOWER_SHIFT | RECEIVES
    }

    /// [`Self::arrival`] in fewer steps, if the frame turns out to have IPv4 behind no tag or one. `None` also if its
    /// source has to be checked.
    #[inline(always)]
    pub(super) fn usual_arrival<const TAG_BYTES: usize>(&self, link: u64, frame: &[u8]) -> Option<Arrival> {
        let head: &[u8; ETHER_TYPE + MOST_TAG_BYTES] = frame.first_chunk()?;
        let (mac, tag) = (u64::from_le_bytes(*head.first_chunk()?), u64::from_le_bytes(*head.last_chunk()?));
        // Only a row with one tag can have what these bytes hold, or else none if they are zero.
        let tag = if TAG_BYTES == 0 { 0 } else { Some(tag & TAG_MASK >> 32).filter(|tag| *tag != 0).map(|_| tag)? };
        let interface = self.find(tag & TAG_MASK >> 32, link | mac & MAC, !OWNS_LINK)?;
        let arrival =
            Arrival { interface, tag_bytes: TAG_BYTES as u8, tag_priority: (tag >> PRIORITY_SHIFT & 7) as u8 };
        (self.row(interface).source_check(false) == SourceCheck::Off).then_some(arrival)
    }

    /// The same as `find_interface` in `ebpf/stages/arrive.h`, for a frame that the program has found to be ours.
    #[inline(always)]
    pub fn arrival(&self, slot: u8, frame: &[u8]) -> Option<Arrival> {
        let head: &[u8; ETHER_TYPE + MOST_TAG_BYTES] = frame.first_chunk()?;
        let (mac, tags) = (u64::from_le_bytes(*head.first_chunk()?), u64::from_le_bytes(*head.last_chunk()?));
        let is_tag = |word: u64| TAG_TYPES.contains(&(word as u16).to_le_bytes());
        let (tags, inner, tag_bytes) = match (is_tag(tags), is_tag(tags >> 32)) {
            (false, _) => (0, 0, 0),
            (true, false) => (tags & TAG_MASK >> 32, tags, TAG),
            (true, true) => (tags & TAG_MASK, tags >> 32, 2 * TAG),
        };
        let link = self.link_of(slot);
        let (station, mask) = if mac & 1 == 1 { (link | OWNS_LINK, !MAC) } else { (link | mac & MAC, !OWNS_LINK) };
        let interface = self.find(tags, station, mask)?;
        Some(Arrival { interface, tag_bytes: tag_bytes as u8, tag_priority: (inner >> PRIORITY_SHIFT & 7) as u8 })
    }

    /// The same as `ebpf/stages/depart.h`. `None` if the egress is on a bond that has no member to send, or if only
    /// the table of stations knows what it is on.
    #[inline(always)]
    pub(super) fn departure(
        &self,
        egress: u16,
        arrival: Arrival,
        type_of_service: Option<u8>,
        member_bucket: impl FnOnce() -> u8,
    ) -> Option<Departure> {
        if usize::from(egress) < SLOTS {
            return Some(Departure { port: egress as u8, tags: 0, tag_bytes: 0 });
        }
        let row = self.row(egress);
        let way = Departure { port: row.lower(), tags: row.tags.load(Relaxed), tag_bytes: row.tag_bytes.load(Relaxed) };
        self.descend(row, way, (arrival, type_of_service), member_bucket)
    }

    /// Goes on from the code of a port or a bond, in the place of the port, and gives the tags their priorities.
    #[inline(always)]
    pub(super) fn descend(
        &self,
        row: &Interface,
        Departure { mut port, mut tags, tag_bytes }: Departure,
        (arrival, type_of_service): (Arrival, Option<u8>),
        member_bucket: impl FnOnce() -> u8,
    ) -> Option<Departure> {
        if usize::from(port) >= SLOTS {
            port = self.members.get(usize::from(port) - SLOTS)?[usize::from(member_bucket())].load(Relaxed);
        }
        let priorities = row.egress_priorities.load(Relaxed);
        if priorities != 0 {
            let both = priorities >> (8 * self.row(arrival.interface).priority(arrival, type_of_service));
            tags |= ((both & 7) | (both >> 4 & 7) << 32) << PRIORITY_SHIFT;
        }
        (port != NO_PORT).then_some(Departure { port, tags, tag_bytes })
    }

    /// That against which an endpoint must have been checked.
    pub fn clearance(&self) -> u32 {
        self.clearance.load(Acquire) as u32
    }

    pub fn set_clearance(&self, clearance: u32) {
        self.clearance.store(clearance.into(), Release);
    }

    /// The set of ports that lead to a bridge.
    pub fn set_bridged(&self, ports: u64) {
        self.bridged.store(ports, Release);
    }

    /// Makes these the rows that frames can find. `carriers` is the set of ports that must look theirs up.
    pub fn set_index(&self, numbers: impl Iterator<Item = u16>, carriers: u64) {
        let mut index = vec![0; self.index.len()];
        for number in numbers.filter(|number| self.row(*number).lower() < BRIDGED) {
            let (tags, station) =
                (self.row(number).tags.load(Relaxed), self.row(number).station.load(Relaxed) | RECEIVES);
            for key in [station & !OWNS_LINK].into_iter().chain((station & OWNS_LINK != 0).then_some(station & !MAC)) {
                let mut places = (first_place(tags, key)..).take(PROBES).map(|place| place % self.index.len());
                places.find(|place| index[*place] == 0).inspect(|place| index[*place] = number + 1);
            }
        }
        let changed = self.index.iter().zip(index).filter(|(old, new)| old.load(Relaxed) != *new);
        changed.for_each(|(old, new)| old.store(new, Relaxed));
        self.carriers.store(carriers, Release);
    }

    /// Says what a port's frames count as coming in on. With `None`, none of them is routed.
    pub fn set_lower(&self, slot: u8, lower: Option<Lower>) {
        self.lowers[usize::from(slot)].store(lower.map_or(NO_PORT, Lower::code), Relaxed);
    }

    /// Shares a bond's flows among these ports. When one goes, few flows move but its own.
    pub fn set_members(&self, bond: u8, members: &[(IfIndex, u8)]) {
        let hops = Vec::from_iter(members.iter().map(|(index, _)| NextHop::new(*index, None)));
        let owners = if hops.is_empty() { [0; MEMBER_BUCKETS] } else { buckets(&hops) };
        for (port, owner) in self.members[usize::from(bond)].iter().zip(owners) {
            port.store(members.get(usize::from(owner)).map_or(NO_PORT, |(_, slot)| *slot), Relaxed);
        }
    }
}
