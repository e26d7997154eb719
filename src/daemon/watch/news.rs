//! What the kernel announces of its features. News of the links comes from the thread that follows those.

use crate::host::features::Source;
use crate::host::netlink::{Message, Netlink};
use crate::host::routes;
use crate::host::table::Table;
use crate::kernel_path::Machine;
use std::collections::BTreeSet;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};

const NFTABLES_GROUP: u32 = 7;
/// The groups for policies that expire, and for all other changes of one.
const XFRM_GROUPS: [u32; 2] = [2, 4];

/// The sockets on which the kernel announces changes. It may lack the last two.
pub struct News {
    route: Netlink,
    others: Vec<(Netlink, Source)>,
}

impl News {
    /// Subscribe before the first reading, so that no change falls between the two.
    pub fn subscribe(table: &Table) -> io::Result<Self> {
        let groups = [
            libc::RTNLGRP_TC,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_RULE,
            libc::RTNLGRP_IPV6_ROUTE,
        ];
        let route = Netlink::subscribe(libc::NETLINK_ROUTE, &groups)?;
        route.ignore_routes_of(table.in_header())?;
        let mut others = Vec::new();
        for (protocol, groups, source) in [
            (libc::NETLINK_NETFILTER, &[NFTABLES_GROUP][..], Source::Nftables),
            (libc::NETLINK_XFRM, &XFRM_GROUPS, Source::Ipsec),
        ] {
            match Netlink::subscribe(protocol, groups) {
                Err(error) if error.raw_os_error() == Some(libc::EPROTONOSUPPORT) => {}
                socket => others.push((socket?, source)),
            }
        }
        Ok(Self { route, others })
    }

    pub fn sockets(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        [&self.route].into_iter().chain(self.others.iter().map(|(socket, _)| socket)).map(Netlink::as_fd)
    }

    /// The sources that may have changed. `machines` say which tables matter.
    pub fn take(&mut self, machines: &[Machine]) -> BTreeSet<Source> {
        let mut changed = BTreeSet::new();
        let source_of = |message: Message<'_>| match message.kind {
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => routes::parse_with_source(message)
                .filter(|(route, _)| {
                    machines.iter().any(|machine| machine.tables.contains_key(&route.properties.table))
                })
                .map(|_| Source::Tables),
            libc::RTM_NEWRULE | libc::RTM_DELRULE => Some(Source::Rules),
            _ => Some(Source::Tc),
        };
        if !self.route.notifications(1024, |message| changed.extend(source_of(message))) {
            changed.extend([Source::Tc, Source::Rules, Source::Tables]);
        }
        for (socket, source) in &mut self.others {
            let mut has_news = false;
            if !socket.notifications(1, |_| has_news = true) || has_news {
                socket.discard();
                changed.insert(*source);
            }
        }
        changed
    }
}
