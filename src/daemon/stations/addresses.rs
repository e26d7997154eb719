//! A copy of the MAC addresses that the kernel knows on some bridges and VXLAN devices.

use crate::host::link::fdb::{self, Entry, Key, Target};
use crate::host::netlink::{Message, Netlink};
use crate::net::IfIndex;
use smallvec::SmallVec;
use std::collections::{BTreeMap, BTreeSet};
use std::io;

#[derive(Default)]
pub struct Addresses {
    owners: BTreeSet<IfIndex>,
    entries: BTreeMap<Key, SmallVec<[Entry; 1]>>,
}

/// Only such an address can have several remotes.
fn is_shared(key: Key) -> bool {
    key.mac.0[0] & 1 == 1 || key.mac.0 == [0; 6]
}

impl Addresses {
    pub fn read(netlink: &mut Netlink, owners: BTreeSet<IfIndex>) -> io::Result<Self> {
        let mut all = Self { owners, entries: BTreeMap::new() };
        if !all.owners.is_empty() {
            fdb::read(netlink, |owner| all.owners.contains(&owner))?
                .into_iter()
                .for_each(|(key, entry)| all.add(key, entry));
        }
        Ok(all)
    }

    fn add(&mut self, key: Key, entry: Entry) {
        let entries = self.entries.entry(key).or_default();
        entries.retain(|old| is_shared(key) && old.target != entry.target);
        entries.push(entry);
    }

    /// Returns the address that the news is about. An error means that only a dump can say what has happened: the kernel
    /// announces just the first remote of an entry that it deletes whole.
    pub fn follow(&mut self, message: Message<'_>) -> Result<Option<Key>, ()> {
        let Some((key, entry)) = fdb::parse(message).filter(|(key, _)| self.owners.contains(&key.owner)) else {
            return Ok(None);
        };
        if message.kind == libc::RTM_NEWNEIGH {
            self.add(key, entry);
        } else if self.entries.remove(&key).is_some() && is_shared(key) {
            return Err(());
        }
        Ok(Some(key))
    }

    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.entries.keys().copied()
    }

    /// `None` if the kernel does not know it. One with several remotes has [`Target::Other`].
    pub fn get(&self, key: Key) -> Option<Entry> {
        match self.entries.get(&key)?[..] {
            [only] => Some(only),
            _ => Some(Entry { target: Target::Other, ages: false }),
        }
    }

    /// Each with its owner.
    pub fn targets(&self) -> impl Iterator<Item = (IfIndex, Target)> {
        self.entries.iter().flat_map(|(key, entries)| entries.iter().map(|entry| (key.owner, entry.target)))
    }
}
