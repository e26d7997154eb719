//! Our next-hop groups in the kernel.
//!
//! A group holds a path's next hops and, with a weight too small to get any traffic, its backup. When a
//! link loses its carrier, the kernel itself takes that link's next hops out of every group, so the
//! backup takes over and no route is touched. Deleting the object of a gateway that BFD has lost does
//! the same. Replacing a group is the last resort: traffic moves at once, but the kernel then
//! announces each of the group's routes, and does nothing else meanwhile.

use super::group_plan::{Class, Hops, Key, Plan};
use super::links::LinkStates;
use crate::host::netlink::Netlink;
use crate::host::routes;
use crate::host::routes::objects::{self, Content, MAX_WEIGHT, Object};
use crate::host::table::Table;
use crate::net::{Failures, Family, IfIndex, NextHop, Target};
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::ops::Range;

/// The IDs of our objects, far above those that the kernel and FRR choose. Each table's router has its own, but there
/// are none left for a table with a high number.
pub fn ids(table: &Table) -> Range<u32> {
    const OF_MAIN: Range<u32> = 1_880_000_000..1_890_000_000;
    const EACH: u32 = 200_000;
    match table.id {
        routes::MAIN => OF_MAIN,
        id @ ..12_000 => OF_MAIN.end + id * EACH..OF_MAIN.end + (id + 1) * EACH,
        _ => 0..0,
    }
}

/// Each family has half of them.
pub fn ids_of(table: &Table, family: Family) -> Range<u32> {
    let Range { start, end } = ids(table);
    if family == Family::Ipv4 { start..start.midpoint(end) } else { start.midpoint(end)..end }
}

const BACKUP_WEIGHT: u16 = 1;

type Gateway = (IfIndex, Option<IpAddr>);

fn gateway(hop: &NextHop) -> Gateway {
    (hop.interface, hop.via)
}

struct Group {
    /// As they are in the kernel, with its weights.
    members: Vec<NextHop>,
    /// `None` if the kernel has refused to change it, so that its routes must leave.
    wanted: Option<Hops>,
    /// The version of the path set that `wanted` is from.
    version: u64,
    routes: usize,
}

#[derive(Default)]
pub struct Groups {
    /// See [`ids_of`].
    ids: Range<u32>,
    groups: BTreeMap<u32, Group>,
    /// The groups that routes may join. The others go once their routes have left.
    open: FxHashMap<Key, u32>,
    gateways: FxHashMap<Gateway, u32>,
    ids_used: u32,
    /// A group has opened or closed, so any route may have to move.
    moves_routes: bool,
    /// What the kernel has refused.
    refusals: Vec<io::Error>,
}

/// The members that a group should have. It is empty if nothing works.
fn members(hops: &Hops, failures: &Failures, links: &LinkStates) -> Vec<NextHop> {
    let works = |hop: &NextHop| !failures.affect(hop) && links.is_running(hop.interface);
    let primary = hops.target.next_hops();
    let heaviest = primary.iter().map(|hop| u32::from(hop.weight)).max().unwrap_or(1).max(1);
    let scaled = |hop: &NextHop| (u32::from(hop.weight) * u32::from(MAX_WEIGHT) / heaviest).max(1) as u16;
    let mut members: Vec<_> = primary.iter().map(|hop| NextHop { weight: scaled(hop), ..*hop }).filter(works).collect();
    // Beside a light next hop, the backup would get some of the traffic.
    let stays_idle = members.iter().all(|hop| hop.weight == MAX_WEIGHT);
    let is_new = |backup: &NextHop| members.iter().all(|hop| gateway(hop) != gateway(backup));
    let backup = hops.backup.filter(|backup| stays_idle && works(backup) && is_new(backup));
    members.extend(backup.map(|backup| NextHop { weight: BACKUP_WEIGHT, ..backup }));
    members
}

/// The reverse of [`members`].
fn hops(members: &[NextHop]) -> Hops {
    let (primary, backup) = match members {
        [primary @ .., last] if last.weight == BACKUP_WEIGHT && primary.iter().any(|hop| hop.weight == MAX_WEIGHT) => {
            (primary, Some(*last))
        }
        _ => (members, None),
    };
    let is_even = primary.iter().all(|hop| hop.weight == primary[0].weight);
    let primary = primary.iter().map(|hop| NextHop { weight: if is_even { 1 } else { hop.weight }, ..*hop });
    Hops { target: Target::Forward(primary.collect()), backup }
}

impl Groups {
    pub fn new(ids: Range<u32>) -> Self {
        Self { ids, ..Self::default() }
    }

    pub fn has_ids(&self) -> bool {
        !self.ids.is_empty()
    }

    /// Takes over the objects that a dump found among [`ids_of`] the family. Then call [`Self::join`] for each route of the dump.
    pub fn found(&mut self, found: &[Object]) {
        let hop = |object: &Object| match object.content {
            Some(Content::Hop(hop)) => Some((object.id, hop)),
            _ => None,
        };
        let by_id: FxHashMap<u32, NextHop> = found.iter().filter_map(hop).collect();
        self.gateways = by_id.iter().map(|(id, hop)| (gateway(hop), *id)).collect();
        let mut known = std::mem::take(&mut self.groups);
        for Object { id, content, .. } in found {
            self.ids_used = self.ids_used.max(id - self.ids.start + 1);
            let Some(Content::Group(entries)) = content else { continue };
            let member = |(id, weight): &(u32, u16)| by_id.get(id).map(|hop| NextHop { weight: *weight, ..*hop });
            let members: Vec<_> = entries.iter().map(member).collect::<Option<_>>().unwrap_or_default();
            let (wanted, version) = known.remove(id).map(|group| (group.wanted, group.version)).unwrap_or_else(|| {
                // An earlier run left it, so it serves the routes that this run inherits.
                self.open.extend((!members.is_empty()).then(|| (Key::Hops(hops(&members)), *id)));
                (Some(hops(&members)), 0)
            });
            self.groups.insert(*id, Group { members, wanted, version, routes: 0 });
        }
        self.open.retain(|_, id| self.groups.contains_key(id));
    }

    /// Whether a group has opened or closed since the routes were last reviewed.
    pub fn moves_routes(&self) -> bool {
        self.moves_routes
    }

    pub fn note_routes_reviewed(&mut self) {
        self.moves_routes = false;
    }

    /// The errors that the kernel has given since the last call.
    pub fn take_refusals(&mut self) -> Vec<io::Error> {
        std::mem::take(&mut self.refusals)
    }

    pub fn hops_of(&self, id: u32) -> Option<Hops> {
        self.groups.get(&id).filter(|group| !group.members.is_empty()).map(|group| hops(&group.members))
    }

    pub fn is_open(&self, key: &Key) -> bool {
        self.open.contains_key(key)
    }

    pub fn for_class(&self, class: impl FnOnce() -> Class) -> Option<u32> {
        if self.open.is_empty() { None } else { class().keys().find_map(|key| self.open.get(&key).copied()) }
    }

    pub fn join(&mut self, id: u32) {
        self.groups.entry(id).and_modify(|group| group.routes += 1);
    }

    pub fn leave(&mut self, id: u32) {
        self.groups.entry(id).and_modify(|group| group.routes = group.routes.saturating_sub(1));
    }

    pub fn uses_link(&self, index: IfIndex) -> bool {
        self.gateways.keys().any(|(interface, _)| *interface == index)
    }

    /// The kernel has deleted every object on the link.
    pub fn note_flushed(&mut self, index: IfIndex) {
        self.forget_gateways(|(interface, _)| *interface == index);
    }

    fn forget_gateways(&mut self, is_gone: impl Fn(&Gateway) -> bool) {
        self.gateways.retain(|gateway, _| !is_gone(gateway));
        let count = self.groups.len();
        self.groups.retain(|_, group| {
            let before = group.members.len();
            group.members.retain(|hop| !is_gone(&gateway(hop)));
            before == 0 || !group.members.is_empty()
        });
        self.open.retain(|_, id| self.groups.contains_key(id));
        self.moves_routes |= self.groups.len() != count;
    }

    /// Deletes the objects of the gateways that have failed, except one that is the last member of a group.
    pub fn drop_failed(&mut self, netlink: &mut Netlink, failures: &Failures) {
        for (failed, id) in self.gateways.clone() {
            let is_last = |group: &Group| matches!(&group.members[..], [hop] if gateway(hop) == failed);
            if failures.affect(&NextHop::new(failed.0, failed.1)) && !self.groups.values().any(is_last) {
                self.delete(netlink, id);
                self.forget_gateways(|gateway| *gateway == failed);
            }
        }
    }

    /// Opens and closes groups, and notes what each should hold.
    pub fn follow(&mut self, netlink: &mut Netlink, plan: Plan, failures: &Failures, links: &LinkStates) {
        let count = self.open.len();
        self.open.retain(|key, _| plan.contains_key(key));
        self.moves_routes |= self.open.len() != count;
        for (key, (hops, version)) in plan {
            if let Some(group) = self.open.get(&key).and_then(|id| self.groups.get_mut(id)) {
                if version >= group.version {
                    (group.wanted, group.version) = (Some(hops), version);
                }
                continue;
            }
            let (id, members) = (self.new_id(), members(&hops, failures, links));
            if !members.is_empty() && self.write(netlink, id, &members) {
                self.groups.insert(id, Group { members, wanted: Some(hops), version, routes: 0 });
                self.open.insert(key, id);
                self.moves_routes = true;
            }
        }
    }

    /// Replaces one group that is not as it should be. Returns whether there was one.
    pub fn replace_next(&mut self, netlink: &mut Netlink, failures: &Failures, links: &LinkStates) -> bool {
        let outdated = self.groups.iter().filter_map(|(id, group)| {
            let due = members(group.wanted.as_ref()?, failures, links);
            let moves_traffic = hops(&due).target != hops(&group.members).target;
            (!due.is_empty() && due != group.members).then_some(((moves_traffic, group.routes), *id, due))
        });
        let Some((_, id, due)) = outdated.max_by_key(|(urgency, ..)| *urgency) else { return false };
        if self.write(netlink, id, &due) {
            self.groups.entry(id).and_modify(|group| group.members = due);
        } else {
            self.groups.entry(id).and_modify(|group| group.wanted = None);
            self.open.retain(|_, open| *open != id);
            self.moves_routes = true;
        }
        true
    }

    /// Deletes the closed groups that no route uses, and the gateways that are in no group.
    pub fn delete_unused(&mut self, netlink: &mut Netlink) {
        let is_unused = |id: &u32, group: &mut Group| group.routes == 0 && !self.open.values().any(|open| open == id);
        let mut unused: Vec<u32> = self.groups.extract_if(.., is_unused).map(|(id, _)| id).collect();
        let is_member =
            |it: &Gateway| self.groups.values().any(|group| group.members.iter().any(|hop| gateway(hop) == *it));
        unused.extend(self.gateways.extract_if(|gateway, _| !is_member(gateway)).map(|(_, id)| id));
        unused.into_iter().for_each(|id| self.delete(netlink, id));
    }

    fn delete(&mut self, netlink: &mut Netlink, id: u32) {
        let refusal = netlink.execute(&objects::delete(id)).err();
        self.refusals.extend(refusal.filter(|error| error.kind() != io::ErrorKind::NotFound));
    }

    fn new_id(&mut self) -> u32 {
        let ids = &self.ids;
        self.ids_used = self.ids_used % (ids.end - ids.start) + 1;
        ids.start + self.ids_used - 1
    }

    /// Returns whether the kernel took it.
    fn write(&mut self, netlink: &mut Netlink, id: u32, members: &[NextHop]) -> bool {
        let entries: io::Result<Vec<_>> =
            members.iter().map(|hop| Ok((self.gateway_id(netlink, hop)?, hop.weight))).collect();
        let outcome = entries
            .and_then(|entries| netlink.execute(&objects::set_group(id, &entries, self.groups.contains_key(&id))));
        outcome.map_err(|error| self.refusals.push(error)).is_ok()
    }

    fn gateway_id(&mut self, netlink: &mut Netlink, hop: &NextHop) -> io::Result<u32> {
        if let Some(id) = self.gateways.get(&gateway(hop)) {
            return Ok(*id);
        }
        let id = self.new_id();
        netlink.execute(&objects::add_gateway(id, hop.interface, hop.via.ok_or(io::ErrorKind::InvalidInput)?))?;
        self.gateways.insert(gateway(hop), id);
        Ok(id)
    }
}
