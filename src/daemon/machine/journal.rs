//! Making and undoing settings. Each is written down before it is made, so that any later run can undo it.

use crate::config::RpFilter;
use crate::host::link::Interfaces;
use crate::host::settings::{Change, Ipv6Forwarding, Setting, Sysctl};
use crate::host::store::state::StateFile;
use crate::net::{IfIndex, Links};
use crate::plan::Inventory;
use std::collections::{BTreeMap, BTreeSet};

pub type Wanted = BTreeSet<(IfIndex, Setting)>;

/// When in a change a setting is made, by what it does to the packets that can pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// It lets no packet pass and stops none.
    Harmless,
    Addresses,
    /// It stops packets, so it comes before the filters change.
    Close,
    /// It lets packets pass, so it comes after.
    Open,
    /// It takes away what the old file needed, so it waits for the routes.
    Release,
}

impl Step {
    fn of(setting: &Setting, is_undoing: bool, index: IfIndex, all: &Interfaces) -> Self {
        match *setting {
            Setting::Sysctl(Sysctl::Forwarding, 0) | Setting::Ipv6Forwarding(Ipv6Forwarding::Off(_)) => Self::Close,
            Setting::Sysctl(Sysctl::RpFilter, value) => {
                let now = RpFilter::of_sysctl(all.traits.get(&index).map_or(0, |traits| traits.sysctls.rp_filter));
                let new = RpFilter::of_sysctl(value);
                if new.stricter(now) == new { Self::Close } else { Self::Release }
            }
            _ if is_undoing => Self::Release,
            Setting::Sysctl(Sysctl::Forwarding, _) | Setting::Ipv6Forwarding(_) | Setting::Enabled(_) => Self::Open,
            Setting::Address(..) => Self::Addresses,
            _ => Self::Harmless,
        }
    }
}

fn subject(change: &Change) -> (IfIndex, Setting) {
    (IfIndex(change.interface), change.set.subject())
}

/// IPv6 lets an interface have an address with only one length.
fn has_address(all: &Interfaces, index: IfIndex, address: ipnet::IpNet) -> bool {
    let with_length = |length| ipnet::IpNet::new(address.addr(), length).map(|address| (index, address));
    match (address.addr().is_ipv6(), with_length(0), with_length(address.max_prefix_len())) {
        (true, Ok(first), Ok(last)) => all.held.range(first..=last).next().is_some(),
        _ => all.held.contains(&(index, address)),
    }
}

pub struct Journal {
    /// In the order in which they were made. A run that ends without undoing them leaves them to the next.
    changes: Vec<Change>,
    /// Each is made once, so what an operator changes afterwards stays. Only an address is put back.
    made: Wanted,
    /// Of each interface, when it was last seen.
    incarnations: BTreeMap<IfIndex, u64>,
    /// What the kernel has refused since [`Self::follow`], and why.
    pub refusals: BTreeMap<(IfIndex, Setting), String>,
}

impl Journal {
    pub fn inheriting(changes: Vec<Change>) -> Self {
        Self { changes, made: Wanted::new(), incarnations: BTreeMap::new(), refusals: BTreeMap::new() }
    }

    pub fn changes(&self) -> &[Change] {
        &self.changes
    }

    /// An interface that was deleted, or deleted and made again, has none of our settings and nothing to put back.
    pub fn follow(&mut self, links: &Links) {
        let now = links.values().map(|link| (link.index, link.incarnation)).collect();
        let before = std::mem::replace(&mut self.incarnations, now);
        let is_same = |index: IfIndex| {
            self.incarnations.get(&index).is_some_and(|now| before.get(&index).is_none_or(|old| old == now))
        };
        self.made.retain(|(index, _)| is_same(*index));
        self.changes.retain(|change| is_same(IfIndex(change.interface)));
    }

    /// See [`crate::plan::History::rp_filters`].
    pub fn rp_filters(&self) -> BTreeMap<IfIndex, i8> {
        let value = |(index, setting): &(IfIndex, Setting)| match setting {
            Setting::Sysctl(Sysctl::RpFilter, value) => Some((*index, *value)),
            _ => None,
        };
        self.made.iter().filter_map(value).collect()
    }

    pub fn changed_rp_filters(&self) -> BTreeSet<IfIndex> {
        let changes = self.changes.iter().filter(|it| matches!(it.set, Setting::Sysctl(Sysctl::RpFilter, _)));
        changes.map(|it| IfIndex(it.interface)).collect()
    }

    /// The last one first.
    fn unwanted(&self, step: Step, wanted: &Wanted, all: &Interfaces) -> Vec<Change> {
        let subjects = Wanted::from_iter(wanted.iter().map(|(index, setting)| (*index, setting.subject())));
        let is_due = |change: &&Change| {
            !subjects.contains(&subject(change)) && Step::of(&change.was, true, IfIndex(change.interface), all) == step
        };
        self.changes.iter().rev().filter(is_due).cloned().collect()
    }

    /// All that has been set, but for the addresses that are not wanted.
    pub fn without_unwanted_addresses(&self, wanted: &Wanted) -> Wanted {
        let others = self.changes.iter().filter(|change| !matches!(change.set, Setting::Address(..)));
        others.map(|change| (IfIndex(change.interface), change.set.clone())).chain(wanted.iter().cloned()).collect()
    }

    /// Whether forwarding has yet to be turned on somewhere.
    pub fn would_open(&self, wanted: &Wanted, inventory: &Inventory) -> bool {
        wanted.difference(&self.made).any(|(index, setting)| match setting {
            Setting::Sysctl(Sysctl::Forwarding, _) => {
                inventory.get(*index).is_some_and(|(_, it)| !it.sysctls.forwards_ipv4)
            }
            Setting::Ipv6Forwarding(_) => !inventory.forwards_ipv6,
            _ => false,
        })
    }

    /// Whether undoing what is not wanted can make the kernel delete routes.
    pub fn endangers_routes(&self, wanted: &Wanted, all: &Interfaces) -> bool {
        let unwanted = self.unwanted(Step::Release, wanted, all);
        unwanted.iter().any(|change| matches!(change.set, Setting::Address(..) | Setting::Enabled(_)))
    }

    /// Undoes what is not wanted and belongs to this step. Returns whether there was any such thing.
    pub fn undo(&mut self, step: Step, wanted: &Wanted, all: &Interfaces) -> bool {
        let (unwanted, mut undone) = (self.unwanted(step, wanted, all), Wanted::new());
        for change @ Change { set, was, .. } in &unwanted {
            let (index, _) = subject(change);
            let Some(link) = all.links.get(&index) else { continue };
            let is_ours = match set.read(link, all, &BTreeSet::new()) {
                Ok(Setting::Ipv6Forwarding(_)) => true,
                Ok(now) => now == *set || !self.made.contains(&(index, set.clone())),
                // It has gone, as IPv6's settings do below a certain MTU.
                Err(_) => false,
            };
            match is_ours.then(|| was.write(set, link, all)) {
                Some(Err(error)) => _ = self.refusals.insert((index, was.clone()), format!("{error:#}")),
                _ => _ = undone.insert(subject(change)),
            }
        }
        self.changes.retain(|change| !undone.contains(&subject(change)));
        // It may be wanted again before the release, as when an address comes back, and must then be made again.
        self.made.retain(|(index, setting)| !undone.contains(&(*index, setting.subject())));
        if step == Step::Release {
            self.made.retain(|setting| wanted.contains(setting));
        }
        !undone.is_empty()
    }

    /// What is wanted, belongs to this step and is not so yet. A link comes up last, and after the one beneath it.
    fn due(&mut self, step: Step, wanted: &Wanted, inventory: &Inventory) -> Vec<Change> {
        let (all, mut due) = (&inventory.all, Vec::new());
        let routed = BTreeSet::from_iter(wanted.iter().map(|(index, _)| *index));
        for key @ (index, set) in wanted.iter().filter(|(index, set)| Step::of(set, false, *index, all) == step) {
            let is_done = match *set {
                Setting::Address(address, _) => has_address(all, *index, address),
                _ => self.made.contains(key),
            };
            match all.links.get(index).filter(|_| !is_done).map(|link| set.read(link, all, &routed)) {
                Some(Ok(was)) if was != *set => due.push(Change { interface: index.0, set: set.clone(), was }),
                Some(Ok(_)) => self.note_made(*index, set),
                Some(Err(error)) => _ = self.refusals.insert(key.clone(), format!("{error:#}")),
                None => {}
            }
        }
        let level = |change: &Change| inventory.all.devices.get(&IfIndex(change.interface)).map(|device| device.level);
        due.sort_by_key(|change| level(change).filter(|_| matches!(change.set, Setting::Enabled(_))));
        due
    }

    fn note_made(&mut self, index: IfIndex, set: &Setting) {
        if let Setting::Sysctl(key, _) = *set {
            (0..=2).for_each(|other| _ = self.made.remove(&(index, Setting::Sysctl(key, other))));
        }
        self.made.insert((index, set.clone()));
    }

    /// Makes what is wanted and belongs to this step, and goes on after a refusal. Returns whether it changed anything.
    pub fn make(&mut self, step: Step, wanted: &Wanted, inventory: &Inventory, file: &mut StateFile) -> bool {
        let (due, all) = (self.due(step, wanted, inventory), &inventory.all);
        if due.is_empty() {
            return false;
        }
        // What a thing was before its first change is what it must be again.
        let places = BTreeMap::from_iter(self.changes.iter().map(subject).zip(0..));
        let new = due.iter().filter(|change| !places.contains_key(&subject(change)));
        let recorded = file.update(|state| state.changes = self.changes.iter().chain(new).cloned().collect());
        let mut has_changed = false;
        for change in due {
            let (index, _) = subject(&change);
            let Some(link) = all.links.get(&index) else { continue };
            let outcome = match &recorded {
                Ok(()) => change.set.write(&change.was, link, all),
                Err(error) => Err(anyhow::anyhow!("nothing is set that could not be undone after a crash: {error:#}")),
            };
            match outcome {
                Ok(is_changed) => {
                    self.note_made(index, &change.set);
                    has_changed |= is_changed;
                    match places.get(&subject(&change)) {
                        Some(place) => self.changes[*place].set = change.set,
                        None => self.changes.extend(is_changed.then_some(change)),
                    }
                }
                Err(error) => _ = self.refusals.insert((index, change.set), format!("{error:#}")),
            }
        }
        has_changed
    }
}
