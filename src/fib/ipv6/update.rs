//! Bringing some nodes of the IPv6 trie up to date, and copying those above them. The trie is its own record of what lies
//! where, so a route takes little more memory than its line.

use super::index::{DEPTHS, tag};
use super::pool::{Pool, Slots};
use super::routes::{Routes, byte_at, depth, holder, shortened};
use super::trie::{halves, has_node, is_shortcut};
use crate::fib::hosts::Hosts;
use crate::fib::leaf::{Leaf, OVERFLOW};
use ipnet::Ipv6Net;
use std::collections::{BTreeMap, BTreeSet};

const LEAF: u64 = Leaf::MAX as u64;

/// All that lies below a slot: either a node with its place, or one prefix with its leaf. If the slot does not lead straight to
/// a node's place, it gets a shortcut.
#[derive(Clone, Copy)]
struct Branch {
    prefix: Ipv6Net,
    slot: u64,
}

struct NoRoom;

pub struct Update<'a, H> {
    pub pool: &'a mut Pool,
    pub routes: &'a Routes,
    pub hosts: &'a H,
    /// The places that have found no room. Each has no node, and the slot above it leads to the kernel.
    pub spilled: &'a mut BTreeSet<Ipv6Net>,
    pub has_spilled: bool,
    /// For the index: by tag, the slot that now names a node, or zero.
    pub indexed: BTreeMap<u64, u64>,
}

fn child(place: Ipv6Net, byte: usize) -> Ipv6Net {
    let mut address = place.addr().octets();
    address[depth(place)] = byte as u8;
    shortened(address.into(), 8 * (depth(place) + 1))
}

/// The one prefix that gives a node these leaves, if there is one.
fn single(place: Ipv6Net, slots: &Slots) -> Option<Branch> {
    let first = slots.iter().position(|slot| *slot != 0)?;
    let count = slots[first..].iter().take_while(|slot| **slot == slots[first]).count();
    let is_prefix = count.is_power_of_two() && count < slots.len() && first % count == 0;
    let prefix = || shortened(child(place, first).addr(), 8 * (depth(place) + 1) - count.ilog2() as usize);
    (is_prefix && slots[first + count..].iter().all(|slot| *slot == 0))
        .then(|| Branch { prefix: prefix(), slot: slots[first] })
}

impl<H: Hosts> Update<'_, H> {
    /// Returns the new root. `dirty` has the places in order.
    pub fn root(&mut self, root: u64, dirty: &[Ipv6Net]) -> u64 {
        let place = Ipv6Net::default();
        if dirty.is_empty() || self.spilled.contains(&place) {
            return root;
        }
        let old = self.open(place, root);
        self.rewrite(place, old, dirty)
            .and_then(|new| self.close(place, new))
            .unwrap_or_else(|NoRoom| self.spill(place))
    }

    fn index(&mut self, place: Ipv6Net, node: u64) {
        if DEPTHS.contains(&depth(place)) {
            self.indexed.insert(tag(halves(place.addr().octets())[0], depth(place)), node);
        }
    }

    /// What lies below a slot that leads to `place`. Its shortcut is retired.
    fn open(&mut self, place: Ipv6Net, slot: u64) -> Option<Branch> {
        if !is_shortcut(slot) {
            return has_node(slot).then_some(Branch { prefix: place, slot: slot & !LEAF });
        }
        self.pool.retire(slot);
        let (prefix, slot) = self.pool.shortcut(slot);
        Some(Branch { prefix, slot })
    }

    /// The slot, without a leaf, that leads from `place` to a branch.
    fn close(&mut self, place: Ipv6Net, branch: Option<Branch>) -> Result<u64, NoRoom> {
        match branch {
            None => Ok(0),
            Some(Branch { prefix, slot }) if prefix == place => Ok(slot),
            Some(Branch { prefix, slot }) => self.pool.store_shortcut(prefix, slot).ok_or_else(|| self.discard(branch)),
        }
    }

    /// Retires a node, and returns its slots.
    fn take_node(&mut self, place: Ipv6Net, node: u64) -> Slots {
        self.pool.retire(node);
        self.index(place, 0);
        self.pool.slots(node)
    }

    fn discard(&mut self, branch: Option<Branch>) -> NoRoom {
        let Some(Branch { prefix, slot }) = branch.filter(|it| has_node(it.slot)) else { return NoRoom };
        let slots = self.take_node(prefix, slot);
        self.discard_children(prefix, &slots)
    }

    fn discard_children(&mut self, place: Ipv6Net, slots: &Slots) -> NoRoom {
        for (byte, slot) in slots.iter().enumerate().filter(|(_, slot)| has_node(**slot)) {
            let branch = self.open(child(place, byte), *slot);
            self.discard(branch);
        }
        NoRoom
    }

    /// Returns the slot that leaves a place to the kernel.
    fn spill(&mut self, place: Ipv6Net) -> u64 {
        let inside = Vec::from_iter(self.spilled.range(place..=place.broadcast().into()).copied());
        inside.iter().for_each(|inner| _ = self.spilled.remove(inner));
        self.spilled.insert(place);
        self.has_spilled = true;
        OVERFLOW.into()
    }

    /// Gives a node's slots the leaves that it should have.
    fn refresh(&self, place: Ipv6Net, slots: &mut Slots) {
        let leaves = self.routes.leaves(place, self.hosts);
        slots.iter_mut().zip(leaves).for_each(|(slot, leaf)| *slot = *slot & !LEAF | leaf);
        if place.prefix_len() < 120 && !self.spilled.is_empty() {
            let spilled = (0..slots.len()).filter(|byte| self.spilled.contains(&child(place, *byte)));
            spilled.for_each(|byte| slots[byte] = OVERFLOW.into());
        }
    }

    /// A route that is refused still takes a slot. In the end a lone route goes with it, so that no node is made for the two.
    fn has_room_for(&self, old: Option<Branch>, new: Branch) -> bool {
        match old {
            None => !self.pool.is_nearly_full(),
            Some(old) => has_node(old.slot) || !has_node(new.slot) || !self.pool.is_full(),
        }
    }

    /// The successor of what lies at or below a place, once the `dirty` places there are up to date.
    fn rewrite(&mut self, place: Ipv6Net, old: Option<Branch>, dirty: &[Ipv6Net]) -> Result<Option<Branch>, NoRoom> {
        // By byte, the children that are not in their slots, as they may need another shortcut or none.
        let (mut slots, mut loose) = ([0; 256], BTreeMap::new());
        match old {
            None => {}
            Some(Branch { prefix, slot }) if prefix == place => slots = self.take_node(place, slot),
            Some(Branch { prefix, slot }) if !has_node(slot) && holder(prefix) == place => {
                slots[byte_at(place, prefix.network())..=byte_at(place, prefix.broadcast())].fill(slot);
            }
            Some(deeper) => _ = loose.insert(byte_at(place, deeper.prefix.addr()), deeper),
        }
        let below = dirty.strip_prefix(&[place]).inspect(|_| self.refresh(place, &mut slots)).unwrap_or(dirty);
        for dirty in below.chunk_by(|one, other| byte_at(place, one.addr()) == byte_at(place, other.addr())) {
            let byte = byte_at(place, dirty[0].addr());
            let child = child(place, byte);
            if self.spilled.contains(&child) {
                continue;
            }
            let old = loose.remove(&byte).or_else(|| self.open(child, slots[byte]));
            slots[byte] &= LEAF;
            match self.rewrite(child, old, dirty) {
                Ok(None) => {}
                Ok(Some(new)) if self.has_room_for(old, new) => _ = loose.insert(byte, new),
                refused => {
                    self.discard(refused.ok().flatten());
                    slots[byte] = self.spill(child);
                }
            }
        }
        self.join(place, slots, loose)
    }

    fn join(
        &mut self,
        place: Ipv6Net,
        mut slots: Slots,
        mut loose: BTreeMap<usize, Branch>,
    ) -> Result<Option<Branch>, NoRoom> {
        let has_leaves = slots.iter().fold(0, |all, slot| all | slot) & LEAF != 0;
        match (loose.len(), slots.iter().filter(|slot| has_node(**slot)).count()) {
            (0 | 1, 0) if !has_leaves => return Ok(loose.pop_first().map(|(_, only)| only)),
            (0, 1) if !has_leaves => {
                let byte = slots.iter().position(|slot| *slot != 0).unwrap_or(0);
                return Ok(self.open(child(place, byte), slots[byte]));
            }
            // The index finds only nodes.
            (0, 0)
                if depth(place) >= DEPTHS.end
                    && let Some(only) = single(place, &slots) =>
            {
                return Ok(Some(only));
            }
            _ => {}
        }
        for (byte, branch) in loose {
            let child = child(place, byte);
            slots[byte] =
                self.close(child, Some(branch)).map_or_else(|NoRoom| self.spill(child), |it| slots[byte] | it);
        }
        let node = self.pool.store_node(depth(place), &slots).ok_or_else(|| self.discard_children(place, &slots))?;
        self.index(place, node);
        Ok(Some(Branch { prefix: place, slot: node }))
    }
}
