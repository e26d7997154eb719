//! The proofs about the operator's firewall, and the memory in which the programs keep the leases of flows.

use crate::dataplane::bpf::Banks;
use crate::dataplane::bpf::maps::{Mapped, Named, create_map};
use crate::dataplane::bpf::pages::{self, Pages};
use crate::fib::INTERFACES;
use crate::firewall::{
    self, Branch, NODE_FAST, PERMIT_KEEPS_HASH, PERMIT_WAY_BACK, Passage, Permit, TUPLE_WORDS, Tuple,
};
use crate::kernel_path::{Decision, Judged};
use crate::net::{Family, IfIndex};
use anyhow::Result;
use arc_swap::ArcSwap;
use bytemuck::{Pod, Zeroable};
use libbpf_rs::{MapHandle, MapType, RingBuffer, RingBufferBuilder, libbpf_sys};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};

include!("layouts/firewall.rs");

const PLEA_BYTES: usize = 256 << 10;
/// As `ebpf/tables/leases.h` declares them, by family.
const LEASE_BYTES: [usize; 2] = [64, 128];

/// What the table held in one generation.
#[derive(Default)]
pub struct Version {
    generation: u32,
    /// By family, each with its root among the branches.
    pub proofs: [Option<(Judged, u32)>; 2],
    branches: Vec<Branch>,
}

struct FlowMaps {
    leases: [MapHandle; 2],
    pleas: MapHandle,
}

pub struct Firewall {
    table: Mapped<FirewallTable>,
    directory: Arc<MapHandle>,
    version: ArcSwap<Version>,
    /// They take memory, so only a router that follows flows has them.
    flows: OnceLock<FlowMaps>,
    has_had_proof: AtomicBool,
}

pub struct FirewallWriter {
    pub firewall: Arc<Firewall>,
    pages: Pages,
    /// Each with its number.
    interfaces: Vec<(u16, IfIndex)>,
    wanted: [(Passage, Option<Judged>); 2],
}

pub fn create() -> Result<(Arc<Firewall>, FirewallWriter)> {
    let (table, directory) =
        (Mapped::<FirewallTable>::new("crowfly_proofs", 1)?, Arc::new(pages::directory(BRANCH_BYTES)?));
    let tick = std::time::Duration::from(nix::time::ClockId::CLOCK_MONOTONIC_COARSE.res()?);
    table.ticks.store((1.0 / tick.as_secs_f64()).round() as u32, Relaxed);
    table.seed.store(std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0), Relaxed);
    table.outdated.store(u64::MAX, Relaxed);
    let (version, flows, has_had_proof) = Default::default();
    let firewall = Arc::new(Firewall { table, directory: directory.clone(), version, flows, has_had_proof });
    let (interfaces, wanted) = Default::default();
    Ok((firewall.clone(), FirewallWriter { firewall, pages: Pages::new(directory), interfaces, wanted }))
}

impl Firewall {
    pub fn maps(&self) -> [Named<'_>; 2] {
        [(".bss.firewall", &self.table.map), ("branch_pages", &self.directory)]
    }

    fn flows(&self) -> Result<&FlowMaps> {
        if let Some(maps) = self.flows.get() {
            return Ok(maps);
        }
        // The elements of an array that can be mapped start at a page, and so each at a cache line.
        let leases = |family: usize| {
            create_map(
                MapType::Array,
                "crowfly_leases",
                4,
                LEASE_BYTES[family],
                LEASES >> family,
                libbpf_sys::BPF_F_MMAPABLE,
            )
        };
        let pleas = create_map(MapType::RingBuf, "crowfly_pleas", 0, 0, PLEA_BYTES, 0)?;
        let maps = FlowMaps { leases: [leases(0)?, leases(1)?], pleas };
        Ok(self.flows.get_or_init(|| maps))
    }

    /// Those that only a program with flows has.
    pub fn flow_maps(&self) -> Result<[Named<'_>; 3]> {
        let FlowMaps { leases: [ipv4, ipv6], pleas } = self.flows()?;
        Ok([("ipv4_leases", ipv4), ("ipv6_leases", ipv6), ("pleas", pleas)])
    }

    /// For one reader. Polling it gives `each` the TCP connections that could be fast if conntrack were not so strict.
    pub fn pleas<'a>(&self, mut each: impl FnMut(Tuple) + 'a) -> Result<RingBuffer<'a>> {
        let mut builder = RingBufferBuilder::new();
        builder.add(&self.flows()?.pleas, move |record| {
            let plea = bytemuck::try_pod_read_unaligned::<Plea>(record);
            plea.into_iter().for_each(|plea| each(Tuple::of_words(plea.is_ipv6 != 0, plea.tuple)));
            0
        })?;
        Ok(builder.build()?)
    }

    #[inline(always)]
    pub fn has_had_proof(&self) -> bool {
        self.has_had_proof.load(Acquire)
    }

    pub fn passage(&self, is_ipv6: bool) -> Passage {
        let code = self.table.passages[usize::from(is_ipv6)].load(Acquire);
        [Passage::Free, Passage::Packets, Passage::Flows]
            .into_iter()
            .find(|it| *it as u8 == code)
            .unwrap_or(Passage::Kernel)
    }

    pub fn version(&self) -> arc_swap::Guard<Arc<Version>> {
        self.version.load()
    }

    /// That of an interface in the proofs.
    pub fn place(&self, interface: u16) -> Option<u16> {
        Some(self.table.places[usize::from(interface) % INTERFACES].load(Relaxed)).filter(|place| *place != NO_PLACE)
    }

    /// Whether the proof that a permit comes from lets its packet leave by an interface.
    pub fn allows(&self, version: &Version, permit: &Permit, egress: u16) -> bool {
        let follow = |place: u16| firewall::follow(&version.branches, permit.node, |_| Some(place.into()));
        permit.node == NODE_FAST
            || (self.place(egress).map(follow) == Some(NODE_FAST)
                && [version.generation, self.table.banks.generation() as u32] == [permit.generation; 2])
    }
}

impl Version {
    /// The terms for a packet, as far as the proof sets them. The same as `judge` in `ebpf/tables/firewall.h`.
    pub fn judge(&self, is_ipv6: bool, facts: &firewall::Facts) -> Option<Permit> {
        let (judged, root) = self.proofs[usize::from(is_ipv6)].as_ref()?;
        let node = firewall::follow(&self.branches, *root, |word| facts.words.get(word).copied().map(u32::from_be));
        let permit = Permit { flags: flags_of(judged).into(), node, generation: self.generation, ..Permit::default() };
        (node != firewall::NODE_SLOW).then_some(permit)
    }
}

fn flags_of(judged: &Judged) -> u16 {
    (u32::from(judged.proof.needs_way_back) * PERMIT_WAY_BACK + u32::from(judged.keeps_hash) * PERMIT_KEEPS_HASH) as u16
}

impl FirewallWriter {
    /// Whether a program has found that the ruleset is no longer the one that was proved.
    pub fn is_outdated(&self) -> bool {
        self.firewall.table.outdated.load(Relaxed) == self.firewall.table.banks.generation()
    }

    /// The kernel forwards the packets of a family until the next [`Self::set`].
    pub fn suspend(&mut self, family: Family) {
        let (table, place) = (&self.firewall.table, usize::from(family == Family::Ipv6));
        self.wanted[place] = (Passage::Kernel, None);
        table.passages[place].store(Passage::Kernel as u8, Release);
        table.banks.publish(drop);
    }

    /// Ends all leases, so call it after the detours have changed too.
    pub fn set(&mut self, decision: &Decision) {
        let of_family = |family, judged: &Option<Judged>| match judged {
            // This spares every packet the search for a detour.
            _ if decision.takes_all(family) => (Passage::Kernel, None),
            Some(judged) => (judged.proof.passage(), Some(judged.clone())),
            None => (Passage::Free, None),
        };
        self.wanted =
            [of_family(Family::Ipv4, &decision.firewalls[0]), of_family(Family::Ipv6, &decision.firewalls[1])];
        self.publish();
    }

    /// Call it when an interface has got its number, and before it receives.
    pub fn set_interfaces(&mut self, interfaces: Vec<(u16, IfIndex)>) {
        if std::mem::replace(&mut self.interfaces, interfaces) != self.interfaces {
            self.publish();
        }
    }

    /// The proofs of both families as one list of branches.
    fn joined(&self, generation: u32) -> Version {
        let mut version = Version { generation, ..Version::default() };
        for (to, (_, judged)) in version.proofs.iter_mut().zip(&self.wanted) {
            let (Some(judged), start) = (judged, version.branches.len() as u32) else { continue };
            let moved = |node| if node > NODE_FAST { start + node } else { node };
            version.branches.extend(judged.proof.branches.iter().map(|it| Branch { next: it.next.map(moved), ..*it }));
            *to = Some((judged.clone(), moved(judged.proof.root)));
        }
        version
    }

    fn publish(&mut self) {
        let firewall = self.firewall.clone();
        let table = &firewall.table;
        for (passage, (wanted, _)) in table.passages.iter().zip(&self.wanted) {
            passage.store(if *wanted == Passage::Free { Passage::Free } else { Passage::Kernel } as u8, Release);
        }
        table.banks.publish(drop);
        let version = self.joined(table.banks.generation() as u32 + 1);
        // Where a page is missing, the program leaves the packet to the kernel.
        let is_needed = version.proofs.iter().flatten().any(|(_, root)| *root > NODE_FAST);
        if is_needed && let Err(error) = self.pages.write(0, bytemuck::cast_slice(&version.branches)) {
            tracing::warn!("the kernel forwards more than the firewall asks for, as its proof has no room: {error:#}");
        }
        for (to, proof) in table.proofs.iter().zip(&version.proofs) {
            let Some((judged, root)) = proof else { continue };
            to.root.store(*root, Relaxed);
            to.flags.store(flags_of(judged), Relaxed);
            to.translates.store(judged.translates.into(), Relaxed);
            // The first generation is 1.
            to.cursor.store(!judged.generation as u8 & 1, Relaxed);
        }
        if let Some((judged, _)) = version.proofs.iter().flatten().next() {
            firewall.has_had_proof.store(true, Release);
            table.places.iter().for_each(|place| place.store(NO_PLACE, Relaxed));
            for (number, index) in &self.interfaces {
                let place = judged.proof.interfaces.binary_search(index).map_or(NO_PLACE, |place| place as u16);
                table.places[usize::from(*number)].store(place, Relaxed);
            }
        }
        firewall.version.store(version.into());
        table.banks.publish(drop);
        table.passages.iter().zip(&self.wanted).for_each(|(to, (passage, _))| to.store(*passage as u8, Release));
    }
}
