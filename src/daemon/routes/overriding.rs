//! The routes that the longest prefix does not decide between: IPv6 ones for certain sources, and local routes for a
//! whole network, whose table is asked first. The kernel has to forward what they match.

use crate::host::netlink::Message;
use crate::host::routes::{self, KernelRoute, Via};
use crate::host::table::Table;
use crate::kernel_path::Selector;
use crate::net::{Family, IfIndex, is_host_prefix};
use std::collections::BTreeSet;
use std::net::IpAddr;

/// Is told all that such routes match, whenever that changes.
pub type Listener = Box<dyn Fn(Family, Vec<Selector>) + Send>;

/// The kernel adds and deletes the next hops of an IPv6 route one by one, so each is an item, with the route's metric.
type Item = (Selector, u32, IfIndex, Option<IpAddr>);

pub struct Overriding {
    table: Table,
    family: Family,
    items: BTreeSet<Item>,
    reported: Vec<Selector>,
    listener: Listener,
}

impl Overriding {
    pub fn new(table: &Table, family: Family, listener: Listener) -> Self {
        Self { table: table.clone(), family, items: BTreeSet::new(), reported: Vec::new(), listener }
    }

    /// Before a dump.
    pub fn clear(&mut self) {
        self.items.clear();
    }

    /// A route that is replaced stays until the next dump, which costs only speed.
    pub fn follow(&mut self, message: Message<'_>) {
        let Some((KernelRoute { prefix, properties, .. }, source)) = routes::parse_with_source(message) else { return };
        let overrides = match properties.table {
            id if id == self.table.id => source.prefix_len() > 0,
            routes::LOCAL => self.table.vrf.is_none() && !is_host_prefix(prefix),
            _ => false,
        };
        if !overrides || prefix.addr().is_loopback() || Family::of_prefix(prefix) != self.family {
            return;
        }
        let hops = match &properties.via {
            Via::Hops(hops) if !hops.is_empty() => hops.iter().map(|hop| (hop.interface, hop.via)).collect(),
            _ => vec![(IfIndex(0), None)],
        };
        for (interface, via) in hops {
            let item = (Selector { ingress: None, source, destination: prefix }, properties.metric, interface, via);
            _ = if message.kind == libc::RTM_NEWROUTE { self.items.insert(item) } else { self.items.remove(&item) };
        }
    }

    pub fn report(&mut self) {
        let mut selectors = Vec::from_iter(self.items.iter().map(|(selector, ..)| *selector));
        selectors.dedup();
        if selectors != self.reported {
            (self.listener)(self.family, selectors.clone());
            self.reported = selectors;
        }
    }
}
