//! What else depends on some of this router's interfaces: the devices on top of them, and the tunnels that cross them.

use crate::net::{IfIndex, Link, NextHop, footing};
use crate::rib::{Candidate, Source};
use crate::routing::Router;
use std::collections::BTreeSet;

/// The tunnels whose packets now leave by any of these interfaces, each with the routes to its other end, the best first.
fn tunnels<'r>(
    router: &'r Router,
    interfaces: &BTreeSet<IfIndex>,
) -> impl Iterator<Item = (&'r Link, Vec<&'r Candidate>)> {
    let others = router.links.values().filter(|link| link.running && !interfaces.contains(&link.index));
    others.filter_map(|link| {
        let routes = Vec::from_iter(router.rib.covering(link.footing.remote?).into_iter().rev().flat_map(|it| it.1));
        let hops = routes.first()?.route.path.target.next_hops();
        hops.iter().any(|hop| interfaces.contains(&hop.interface)).then_some((link, routes))
    })
}

pub fn crossing<'r>(router: &'r Router, interfaces: &BTreeSet<IfIndex>) -> impl Iterator<Item = &'r Link> {
    tunnels(router, interfaces).map(|(link, _)| link)
}

/// The tunnels that have no other way. One whose other end OSPF has found is taken to move with that route.
pub fn tied_to<'r>(router: &'r Router, interfaces: &BTreeSet<IfIndex>) -> impl Iterator<Item = &'r Link> {
    let is_tied = |(link, routes): &(&Link, Vec<&Candidate>)| {
        let is_elsewhere = |hop: &NextHop| !interfaces.contains(&hop.interface) && hop.interface != link.index;
        let is_a_way = |it: &&Candidate| it.route.path.target.next_hops().iter().any(is_elsewhere);
        match routes[0].source {
            Source::Ospf(_) => false,
            // The other end is on the link itself.
            Source::Connected => !is_a_way(&routes[0]),
            _ => !routes.iter().any(is_a_way),
        }
    };
    tunnels(router, interfaces).filter(is_tied).map(|(link, _)| link)
}

/// Those that stop working when these fail.
pub fn falling_with(router: &Router, first: &BTreeSet<IfIndex>) -> BTreeSet<IfIndex> {
    let mut failed = first.clone();
    loop {
        let mut more = footing::left_hanging(&router.links, &failed);
        more.extend(tied_to(router, &failed).map(|link| link.index));
        if more.is_empty() {
            return &failed - first;
        }
        failed.extend(more);
    }
}
