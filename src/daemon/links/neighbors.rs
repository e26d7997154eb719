//! Following the kernel's neighbors into the FIB.

use crate::daemon::fib_writer::FibWriter;
use crate::fib::Neighbor;
use crate::host::link::neighbors;
use crate::host::netlink::Netlink;
use crate::net::IfIndex;
use std::collections::{BTreeSet, HashMap};
use std::io;
use std::net::IpAddr;

pub struct Neighbors {
    /// Apart from that of the links, so that a storm of ARP delays no news of one.
    pub news: Netlink,
    known: BTreeSet<(IfIndex, IpAddr)>,
    /// News has been lost, and they have yet to be read again.
    pub are_old: bool,
}

impl Neighbors {
    pub fn new(fib: &FibWriter) -> io::Result<Self> {
        let news = Netlink::subscribe(libc::NETLINK_ROUTE, &[libc::RTNLGRP_NEIGH])?;
        let mut neighbors = Self { news, known: BTreeSet::new(), are_old: false };
        neighbors.read(fib).map(|()| neighbors)
    }

    pub fn follow(&mut self, fib: &FibWriter) {
        let mut changes = Vec::new();
        self.are_old |= !self.news.notifications(256, |message| changes.extend(neighbors::parse(message)));
        if !changes.is_empty() {
            self.set(changes, fib);
        }
        self.are_old = self.are_old && self.read(fib).is_err();
    }

    fn read(&mut self, fib: &FibWriter) -> io::Result<()> {
        let mut all: HashMap<_, _> = self.known.iter().map(|key| (*key, None)).collect();
        all.extend(neighbors::read(&mut Netlink::route()?)?.into_iter().map(|(key, neighbor)| (key, Some(neighbor))));
        self.set(all, fib);
        Ok(())
    }

    fn set(&mut self, changes: impl IntoIterator<Item = ((IfIndex, IpAddr), Option<Neighbor>)>, fib: &FibWriter) {
        fib.change(|compiler| {
            for (key, neighbor) in changes {
                compiler.set_neighbor(key.0, key.1, neighbor);
                if neighbor.is_some() {
                    self.known.insert(key);
                } else {
                    self.known.remove(&key);
                }
            }
        });
    }
}
