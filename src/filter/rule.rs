//! A rule as ranges of numbers, which the tables and the kernel's copy are both made from.

use super::image::{Budget, DSCP_SHIFT, LENGTH_SHIFT, NO_PORTS, Ranges, Spent, TTL_SHIFT};
use super::key::{self, Fragment, TCP};
use crate::config::{Action, Addresses, Config, FilterRule, Fragments, Police, SetItem};
use ipnet::IpNet;
use std::collections::{BTreeMap, HashMap, HashSet};

/// ACK and RST.
pub const ESTABLISHED: u8 = 0x14;

#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub name: Option<String>,
    pub permits: bool,
    pub police: Option<Police>,
    pub logs: bool,
    /// The lengths and the TTLs.
    pub extents: [Ranges; 2],
    /// For IPv4 and for IPv6, the sources and the destinations.
    pub addresses: [[Ranges; 2]; 2],
    pub protocols: Ranges,
    /// The source and the destination port, or ICMP's type and code.
    pub ports: [Ranges; 2],
    pub is_for_icmp: bool,
    pub dscp: Ranges,
    /// The TCP flags that count, and those of them that must be set.
    pub tcp_flags: (u8, u8),
    pub established: Option<bool>,
    /// By [`Fragment`], whether it can match. A later fragment is not asked for ports or flags.
    pub fragments: [bool; 3],
}

impl Rule {
    pub fn acts(&self) -> bool {
        self.logs || self.police.is_some()
    }

    /// Whether it can match any packet of IPv4 (0) or of IPv6 (1).
    pub fn has_family(&self, family: usize) -> bool {
        self.addresses[family].iter().all(|ranges| !ranges.is_empty())
    }

    pub(super) fn takes_flags(&self, flags: u8) -> bool {
        flags & self.tcp_flags.0 == self.tcp_flags.1
            && self.established.is_none_or(|it| it == (flags & ESTABLISHED != 0))
    }
}

pub(super) fn holds(ranges: &[(u128, u128)], (first, last): (u128, u128)) -> bool {
    ranges.get(ranges.partition_point(|range| range.1 < first)).is_some_and(|range| range.0 <= first && last <= range.1)
}

fn bounds(prefix: &IpNet) -> (u128, u128) {
    match prefix {
        IpNet::V4(it) => (it.network().to_bits().into(), it.broadcast().to_bits().into()),
        IpNet::V6(it) => (it.network().to_bits(), it.broadcast().to_bits()),
    }
}

/// The ranges once with each of the classes above them.
fn in_classes(
    classes: impl IntoIterator<Item = u128>,
    shift: u32,
    ranges: impl Iterator<Item = (u128, u128)> + Clone,
) -> impl Iterator<Item = (u128, u128)> {
    let in_class =
        move |class: u128| ranges.clone().map(move |(first, last)| (class << shift | first, class << shift | last));
    classes.into_iter().flat_map(in_class)
}

/// The fields of a rule that decide which kinds it matches.
type KindConditions = (Ranges, (u8, u8), Option<bool>, [bool; 3]);

/// Makes the rules of one file.
pub(super) struct Reader<'a> {
    sets: BTreeMap<&'a String, &'a Vec<SetItem>>,
    known: HashSet<Ranges>,
    addresses: HashMap<&'a [Addresses], [Ranges; 2]>,
    kinds: HashMap<KindConditions, Ranges>,
    pub budget: Budget,
}

impl<'a> Reader<'a> {
    pub fn new(config: &'a Config) -> Self {
        let (known, addresses, kinds, budget) = Default::default();
        Self { sets: config.prefix_sets.iter().collect(), known, addresses, kinds, budget }
    }

    fn ranges(&mut self, items: impl IntoIterator<Item = (u128, u128)>) -> Result<Ranges, Spent> {
        let mut ranges = Vec::new();
        items.into_iter().try_for_each(|item| self.budget.spend(16).map(|()| ranges.push(item)))?;
        ranges.sort_unstable();
        ranges.dedup_by(|next, kept| next.0 <= kept.1.saturating_add(1) && (kept.1 = kept.1.max(next.1), true).1);
        let ranges = self.known.get(&*ranges).cloned().unwrap_or_else(|| ranges.into());
        self.known.insert(ranges.clone());
        Ok(ranges)
    }

    /// No item stands for all values up to `most`.
    fn numbers<T: Copy + Into<(u128, u128)>>(&mut self, items: &[T], most: u16) -> Result<Ranges, Spent> {
        self.ranges(items.iter().map(|item| (*item).into()).chain(items.is_empty().then_some((0, most.into()))))
    }

    /// For IPv4 and for IPv6.
    fn addresses(&mut self, items: &'a [Addresses]) -> Result<[Ranges; 2], Spent> {
        if let Some(known) = self.addresses.get(items) {
            return Ok(known.clone());
        }
        let mut parts = Vec::<&[IpNet]>::new();
        for item in items {
            match item {
                Addresses::Any => {}
                Addresses::Prefix(prefix) => parts.push(std::slice::from_ref(prefix)),
                Addresses::Set(name) => {
                    let set = self.sets.get(name).map_or(&[][..], |set| set);
                    self.budget.spend(16 * set.len())?;
                    parts.extend(set.iter().map(SetItem::prefixes));
                }
            }
        }
        let is_any = items.is_empty() || items.contains(&Addresses::Any);
        let mut of_family = |is_ipv6: bool, most: u128| {
            let listed = parts.iter().copied().flatten().filter(|prefix| prefix.addr().is_ipv6() == is_ipv6);
            self.ranges(listed.map(bounds).chain(is_any.then_some((0, most))))
        };
        let both = [of_family(false, u32::MAX.into())?, of_family(true, u128::MAX)?];
        self.addresses.insert(items, both.clone());
        Ok(both)
    }

    pub fn rule(&mut self, rule: &'a FilterRule) -> Result<Rule, Spent> {
        let ([source, ipv6_source], [destination, ipv6_destination]) =
            (self.addresses(&rule.source)?, self.addresses(&rule.destination)?);
        let is_for_icmp = !rule.icmp_type.is_empty() || !rule.icmp_code.is_empty();
        let ports = if is_for_icmp {
            let types = rule.icmp_type.iter().filter_map(|kind| kind.numbers(rule.is_only_for(&[58])).ok());
            let types = Vec::from_iter(types.map(|(first, last)| (u128::from(first), u128::from(last))));
            [self.numbers(&types, u16::MAX)?, self.numbers(&rule.icmp_code, u16::MAX)?]
        } else {
            [self.numbers(&rule.source_port, u16::MAX)?, self.numbers(&rule.destination_port, u16::MAX)?]
        };
        let permits = rule.action == Action::Permit;
        // The first fragment is judged by its ports, and without it the others are of no use.
        let takes_later = permits || !rule.reads_transport();
        Ok(Rule {
            name: rule.name.clone(),
            permits,
            police: rule.police,
            logs: rule.log,
            extents: [self.numbers(&rule.length, u16::MAX)?, self.numbers(&rule.ttl, 255)?],
            addresses: [[source, destination], [ipv6_source, ipv6_destination]],
            protocols: self.numbers(&rule.protocol, 255)?,
            ports,
            is_for_icmp,
            dscp: self.numbers(&rule.dscp, 63)?,
            tcp_flags: rule
                .tcp_flags
                .iter()
                .fold((0, 0), |(mask, set), it| (mask | it.bit, set | (it.bit * u8::from(it.is_set)))),
            established: rule.established,
            fragments: match rule.fragment {
                None => [true, true, takes_later],
                Some(Fragments::Any) => [false, true, takes_later],
                Some(Fragments::None) => [true, false, false],
                Some(Fragments::First) => [false, true, false],
                Some(Fragments::Later) => [false, false, true],
            },
        })
    }

    fn kinds(&mut self, rule: &Rule) -> Result<Ranges, Spent> {
        let name = (rule.protocols.clone(), rule.tcp_flags, rule.established, rule.fragments);
        if let Some(known) = self.kinds.get(&name) {
            return Ok(known.clone());
        }
        let mut kinds = Vec::new();
        for fragment in
            [Fragment::Whole, Fragment::First, Fragment::Later].into_iter().filter(|it| rule.fragments[*it as usize])
        {
            for protocol in rule.protocols.iter().flat_map(|(first, last)| *first as u8..=*last as u8) {
                let flags = (0..=if protocol == TCP { 255 } else { 0 })
                    .filter(|it| fragment == Fragment::Later || rule.takes_flags(*it));
                kinds.extend(flags.map(|flags| u128::from(key::kind(protocol, flags, fragment))));
            }
        }
        let ranges = self.ranges(kinds.into_iter().map(|kind| (kind, kind)))?;
        self.kinds.insert(name, ranges.clone());
        Ok(ranges)
    }

    /// What a rule allows in the three fields that follow the addresses. `classes` are those of its lengths and its TTLs.
    pub fn other_fields(&mut self, rule: &Rule, has_dscp: bool, classes: [Vec<u128>; 2]) -> Result<[Ranges; 3], Spent> {
        let ports = |side: usize| rule.ports[side].iter().copied().chain([(NO_PORTS.into(), (1 << DSCP_SHIFT) - 1)]);
        let dscp = rule.dscp.iter().flat_map(|(first, last)| *first..=*last).filter(|dscp| has_dscp || *dscp == 0);
        let (kinds, [lengths, ttls]) = (self.kinds(rule)?, classes);
        Ok([
            self.ranges(in_classes(dscp, DSCP_SHIFT, ports(0)))?,
            self.ranges(in_classes(lengths, LENGTH_SHIFT, ports(1)))?,
            if ttls == [0] { kinds } else { self.ranges(in_classes(ttls, TTL_SHIFT, kinds.iter().copied()))? },
        ])
    }
}
