//! The RIB: every candidate for every prefix, in a tree bitmap for each family, and the choice among them.

use crate::net::{Family, Route, RouteType, Target};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use prefix_trie::PrefixMap;
use smallvec::SmallVec;
use std::net::IpAddr;
use std::sync::Arc;

/// Who offers a route. Each source has at most one for a prefix; at one distance, the first here wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Source {
    /// The kernel's local table: this host's own and broadcast addresses.
    Local,
    Connected,
    /// A connected network that this router writes itself, as the kernel has it in another table.
    Network,
    /// By its distance.
    Static(u8),
    Kernel,
    /// By the instance's slot in the router.
    Ospf(u8),
    /// Left in the kernel by an earlier run.
    Inherited,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Candidate {
    pub source: Source,
    pub distance: u8,
    pub route: Arc<Route>,
}

impl Candidate {
    /// Lower wins. Between OSPF instances at one distance, the type and then the cost decide. What has been given
    /// the distance of an earlier run's routes loses to those.
    fn rank(&self) -> (u8, bool, RouteType, u32, Source) {
        (
            self.distance,
            !matches!(self.source, Source::Local | Source::Inherited),
            self.route.route_type,
            self.route.path.cost,
            self.source,
        )
    }

    /// The one that a list of routes shows. The host's own addresses are left out, but for those
    /// that are a connected network too, as on a loopback.
    pub fn listed(candidates: &[Self]) -> Option<&Self> {
        match candidates {
            [first, rest @ ..] if first.source == Source::Local => {
                rest.first().filter(|next| next.source == Source::Connected)
            }
            _ => candidates.first(),
        }
    }

    /// Why it loses to `winner`.
    pub fn loses_because(&self, winner: &Self) -> String {
        let (ours, theirs) = (&self.route, &winner.route);
        if self.distance != winner.distance {
            format!("its distance is {}, against {}", self.distance, winner.distance)
        } else if winner.route.path.target == Target::Local {
            "the address is this router's own".to_owned()
        } else if ours.route_type != theirs.route_type {
            format!("at one distance, {} beats {}", theirs.route_type, ours.route_type)
        } else if ours.path.cost != theirs.path.cost {
            format!("its cost is {}, against {}", ours.path.cost, theirs.path.cost)
        } else {
            "it ties, and its instance comes later".to_owned()
        }
    }
}

/// The candidates for one prefix, best first.
type Candidates = SmallVec<[Candidate; 1]>;

#[derive(Default)]
pub struct Rib {
    ipv4: PrefixMap<Ipv4Net, Candidates>,
    ipv6: PrefixMap<Ipv6Net, Candidates>,
}

type Entry<'a> = (IpNet, &'a [Candidate]);

/// What [`Rib::set`] did to the choice for a prefix.
#[derive(Debug, PartialEq)]
pub enum Choice {
    Kept,
    Changed { before: Option<Candidate> },
}

fn set<P: prefix_trie::Prefix>(
    table: &mut PrefixMap<P, Candidates>,
    prefix: P,
    source: Source,
    new: Option<Candidate>,
) -> Choice {
    let Some(candidates) = table.get_mut(&prefix) else {
        let Some(new) = new else { return Choice::Kept };
        table.insert(prefix, [new].into());
        return Choice::Changed { before: None };
    };
    let place = candidates.iter().position(|candidate| candidate.source == source);
    if place.map(|place| &candidates[place]) == new.as_ref() {
        return Choice::Kept;
    }
    let before = candidates.first().cloned();
    candidates.retain(|candidate| candidate.source != source);
    candidates.extend(new);
    candidates.sort_by_key(Candidate::rank);
    let changed = place == Some(0) || candidates.first().is_some_and(|best| best.source == source);
    if candidates.is_empty() {
        table.remove(&prefix);
    }
    if changed { Choice::Changed { before } } else { Choice::Kept }
}

fn entry<P: Into<IpNet>>((prefix, candidates): (P, &Candidates)) -> Entry<'_> {
    (prefix.into(), candidates)
}

impl Rib {
    /// Replaces or withdraws what `source` offers.
    pub fn set(&mut self, prefix: IpNet, source: Source, offer: Option<(u8, Arc<Route>)>) -> Choice {
        let new = offer.map(|(distance, route)| Candidate { source, distance, route });
        match prefix {
            IpNet::V4(prefix) => set(&mut self.ipv4, prefix, source, new),
            IpNet::V6(prefix) => set(&mut self.ipv6, prefix, source, new),
        }
    }

    pub fn prefix_count(&self, family: Family) -> usize {
        if family == Family::Ipv4 { self.ipv4.len() } else { self.ipv6.len() }
    }

    /// Best first.
    pub fn candidates(&self, prefix: IpNet) -> &[Candidate] {
        let found = match prefix {
            IpNet::V4(prefix) => self.ipv4.get(&prefix),
            IpNet::V6(prefix) => self.ipv6.get(&prefix),
        };
        found.map_or(&[], |candidates| candidates)
    }

    pub fn selected(&self, prefix: IpNet) -> Option<&Candidate> {
        self.candidates(prefix).first()
    }

    /// The prefixes that hold `address`, shortest first.
    pub fn covering(&self, address: IpAddr) -> Vec<Entry<'_>> {
        match address {
            IpAddr::V4(address) => self.ipv4.cover(&address.into()).map(entry).collect(),
            IpAddr::V6(address) => self.ipv6.cover(&address.into()).map(entry).collect(),
        }
    }

    /// Every prefix in order, IPv4 first, starting after `position`, so that a long walk can be done in slices.
    pub fn after(&self, position: Option<IpNet>) -> impl Iterator<Item = Entry<'_>> {
        let (ipv4, ipv6) = match position {
            None => (Some(self.ipv4.iter()), self.ipv6.iter()),
            Some(IpNet::V4(position)) => (Some(self.ipv4.iter_from(&position, false)), self.ipv6.iter()),
            Some(IpNet::V6(position)) => (None, self.ipv6.iter_from(&position, false)),
        };
        ipv4.into_iter().flatten().map(entry).chain(ipv6.map(entry))
    }
}
