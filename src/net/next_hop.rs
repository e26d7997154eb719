//! Where a route sends packets.

use super::IfIndex;
use std::net::IpAddr;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NextHop {
    pub interface: IfIndex,
    /// `None` when the destination itself is on the link.
    pub via: Option<IpAddr>,
    /// This hop's share of the flows, from 1 to 256.
    pub weight: u16,
}

impl NextHop {
    pub fn new(interface: IfIndex, via: Option<IpAddr>) -> Self {
        Self { interface, via, weight: 1 }
    }

    /// Whether the two differ in their weights at most.
    pub fn leads_like(&self, other: &Self) -> bool {
        (self.interface, self.via) == (other.interface, other.via)
    }
}

/// A sorted set of next hops. Clones share their storage, as a table has few distinct sets.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NextHops(Arc<[NextHop]>);

impl NextHops {
    /// The most paths that one route uses.
    pub const LIMIT: usize = 64;

    pub fn union(&self, other: &Self) -> Self {
        if other.iter().all(|hop| self.contains(hop)) {
            return self.clone();
        }
        self.iter().chain(other.iter()).copied().collect()
    }

    /// At most this many, the heaviest first.
    pub fn limited(self, most: usize) -> Self {
        if self.len() <= most {
            return self;
        }
        let mut hops = self.to_vec();
        hops.sort_by_key(|hop| std::cmp::Reverse(hop.weight));
        hops.into_iter().take(most).map(|hop| if most == 1 { NextHop { weight: 1, ..hop } } else { hop }).collect()
    }

    pub fn filtered(&self, keep: impl Fn(&NextHop) -> bool) -> Self {
        if self.iter().all(&keep) {
            return self.clone();
        }
        self.iter().copied().filter(keep).collect()
    }
}

impl std::ops::Deref for NextHops {
    type Target = [NextHop];

    fn deref(&self) -> &[NextHop] {
        &self.0
    }
}

impl From<NextHop> for NextHops {
    fn from(hop: NextHop) -> Self {
        Self(Arc::new([hop]))
    }
}

impl FromIterator<NextHop> for NextHops {
    fn from_iter<I: IntoIterator<Item = NextHop>>(hops: I) -> Self {
        let mut hops: Vec<NextHop> = hops.into_iter().collect();
        hops.sort_unstable();
        hops.dedup();
        hops.truncate(Self::LIMIT);
        Self(hops.into())
    }
}

/// What happens to the packets that match a route.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Target {
    Forward(NextHops),
    /// Dropped silently.
    Blackhole,
    /// Answered with ICMP host unreachable.
    Unreachable,
    /// Answered with ICMP administratively prohibited.
    Prohibit,
    /// For this host: one of its own or broadcast addresses.
    Local,
    /// A route with properties that only the kernel implements, such as an MTU or an encapsulation.
    Kernel,
}

impl Target {
    pub fn next_hops(&self) -> &[NextHop] {
        match self {
            Self::Forward(hops) => hops,
            _ => &[],
        }
    }
}
