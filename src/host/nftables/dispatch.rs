//! The chains that lead a packet to the filters of its interfaces, and that check its source.

use super::messages::{self, Field, Way};
use super::naming::{filter_chain, is_plain_name, versioned};
use super::policy::{Interface, Policy, SourceCheck};
use super::rules::{Conditions, Lookup, Verdict};
use crate::host::netlink::Request;
use crate::net::Family;
use ipnet::IpNet;
use std::collections::BTreeMap;

const FAMILIES: [i32; 2] = [libc::NFPROTO_IPV4, libc::NFPROTO_IPV6];

/// Each way by which a packet's interface is known, with its direction and a word for it.
///
/// In a VRF the ingress is the VRF itself and the interface is its member, except for what looks like neighbor
/// discovery (`vrf_ip6_rcv`).
pub(super) fn ways(is_vrf: bool) -> impl Iterator<Item = (Way, usize, &'static str)> {
    let member = is_vrf.then_some((Way::Member, 0, "member"));
    member.into_iter().chain([(Way::In, 0, "in"), (Way::Out, 1, "out")])
}

/// The condition that an interface still meets after it has been renamed, if its checks are to follow it.
pub(super) fn renamed(way: Way, interface: &Interface) -> Option<Conditions> {
    interface.index.filter(|_| interface.outlives_name).map(|index| Conditions::default().has_index(way, index))
}

/// Writes the chains and sets of one version.
pub(super) struct Writer<'a> {
    table: &'a str,
    version: u32,
    is_vrf: bool,
    sets: u32,
    pub requests: Vec<Request>,
}

/// The chains of a policy that the base chains jump to.
pub(super) struct Entries {
    pub sources: String,
    pub filters: Vec<String>,
}

impl<'a> Writer<'a> {
    pub fn new(table: &'a str, version: u32, is_vrf: bool) -> Self {
        Self { table, version, is_vrf, sets: 0, requests: Vec::new() }
    }

    pub fn chain(&mut self, name: &str) -> String {
        let name = versioned(self.version, name);
        self.requests.push(messages::chain(self.table, &name));
        name
    }

    pub fn rule(&mut self, chain: &str, conditions: Conditions, verdict: Verdict<'_>) {
        self.requests.push(conditions.rule(self.table, chain, verdict, None));
    }

    fn set(&mut self, kind: &str, field: Field, ranges: &[(u128, u128)]) -> String {
        self.sets += 1;
        let name = versioned(self.version, &format!("{kind}.{}", self.sets));
        self.requests.extend(messages::set(self.table, &name, self.sets, field, ranges));
        name
    }

    /// Conditions of which a packet meets one if its interface is among these.
    pub fn among(&mut self, way: Way, interfaces: &[&Interface]) -> Vec<Conditions> {
        let (named, others): (Vec<&Interface>, Vec<_>) = interfaces.iter().partition(|it| is_plain_name(&it.name));
        let names = Vec::from_iter(named.iter().map(|it| messages::name_as_number(&it.name)).map(|name| (name, name)));
        let by_name = match names[..] {
            [] => None,
            [name] => Some(Conditions::default().range(Field::Name(way), name, true)),
            _ => {
                Some(Conditions::default().in_set(Field::Name(way), &self.set("interfaces", Field::Name(way), &names)))
            }
        };
        let by_index = others.iter().filter_map(|it| Some(Conditions::default().has_index(way, it.index?)));
        by_name.into_iter().chain(by_index).collect()
    }

    /// Conditions of which a packet meets one if it is from or to any of these.
    pub fn concerning(&mut self, prefixes: &[IpNet]) -> Vec<Conditions> {
        let number = |address| crate::net::octets(address).iter().fold(0, |all, byte| all << 8 | u128::from(*byte));
        let (apart, mut all) = (IpNet::aggregate(&prefixes.to_vec()), Vec::new());
        for (family, code) in [Family::Ipv4, Family::Ipv6].into_iter().zip(FAMILIES) {
            let own = apart.iter().filter(|prefix| Family::of_prefix(**prefix) == family);
            let ranges = Vec::from_iter(own.map(|prefix| (number(prefix.network()), number(prefix.broadcast()))));
            if !ranges.is_empty() {
                let fields = Field::addresses(family);
                let set = self.set("changing", fields[0], &ranges);
                all.extend(fields.map(|field| Conditions::default().is(Field::Family, code as u8).in_set(field, &set)));
            }
        }
        all
    }

    /// `filters` is the version of the filters' own chains.
    fn filters(&mut self, chain: &str, policy: &Policy, (way, direction): (Way, usize), filters: u32) {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for interface in &policy.interfaces {
            groups.entry(interface.filters[direction].as_ref().map(|it| &it.name)).or_default().push(interface);
        }
        let newcomers = policy.newcomers.iter().filter_map(|it| Some((&it.name, it.filters[direction].as_ref()?)));
        let stops_macvlans = policy.stops_new_macvlans[direction] && way != Way::Member;
        let has_newcomers = stops_macvlans || newcomers.clone().next().is_some();
        for (filter, interfaces) in groups.into_iter().filter(|(filter, _)| filter.is_some() || has_newcomers) {
            let target = filter.map(|name| filter_chain(filters, name));
            for conditions in self.among(way, &interfaces) {
                self.rule(chain, conditions, target.as_deref().map_or(Verdict::Return, Verdict::GoTo));
            }
        }
        for interface in &policy.interfaces {
            if let (Some(conditions), Some(filter)) = (renamed(way, interface), &interface.filters[direction]) {
                self.rule(chain, conditions, Verdict::Jump(&filter_chain(filters, &filter.name)));
            }
        }
        for (start, filter) in newcomers {
            let target = filter_chain(filters, &filter.name);
            self.rule(chain, Conditions::default().name_starts_with(way, start), Verdict::Jump(&target));
        }
        if stops_macvlans {
            self.rule(chain, Conditions::default().on_kind(way, "macvlan"), Verdict::Drop);
        }
    }

    /// Like `rp_filter`, it passes over what IPsec has decrypted. Either way back counts, with the mark or without.
    fn check_source(&mut self, chain: &str, conditions: Conditions, family: i32, check: &SourceCheck) {
        let own = conditions.is(Field::Family, family as u8).not_decrypted();
        let strict = own.has_no_way_back(Lookup::ByIngress).has_no_way_back(Lookup::ByIngressAndMark);
        let failed = match check {
            SourceCheck::Strict => strict,
            SourceCheck::Loose => strict.has_no_way_back(Lookup::Anywhere),
            SourceCheck::StrictOrBy(other) => strict.way_back_is_not(other),
        };
        // A VRF checks before routing, as only there is the member the ingress.
        let failed = if self.is_vrf { failed.in_transit() } else { failed };
        self.requests.push(failed.rule(self.table, chain, Verdict::Drop, Some("rp-filter")));
    }

    fn sources(&mut self, chain: &str, policy: &Policy) {
        fn checks(interface: &Interface) -> impl Iterator<Item = (i32, &SourceCheck)> {
            FAMILIES.into_iter().zip(&interface.source_checks).filter_map(|(family, it)| Some((family, it.as_ref()?)))
        }
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for interface in &policy.interfaces {
            checks(interface).for_each(|check| groups.entry(check).or_default().push(interface));
        }
        for ((family, check), interfaces) in groups {
            let renamed = interfaces.iter().filter_map(|it| renamed(Way::In, it));
            for conditions in self.among(Way::In, &interfaces).into_iter().chain(renamed) {
                self.check_source(chain, conditions, family, check);
            }
        }
        if policy.newcomers.iter().flat_map(checks).next().is_some() {
            for known in self.among(Way::In, &Vec::from_iter(&policy.interfaces)) {
                self.rule(chain, known, Verdict::Return);
            }
        }
        for newcomer in &policy.newcomers {
            let conditions = Conditions::default().name_starts_with(Way::In, &newcomer.name);
            checks(newcomer).for_each(|(family, check)| self.check_source(chain, conditions.clone(), family, check));
        }
    }

    /// `label` tells its chains from those of another policy.
    pub fn policy(&mut self, label: &str, policy: &Policy, filters: u32) -> Entries {
        let mut entries = Entries { sources: self.chain(&format!("{label}sources")), filters: Vec::new() };
        self.sources(&entries.sources, policy);
        for (way, direction, word) in ways(self.is_vrf) {
            let chain = self.chain(&format!("{label}{word}"));
            self.filters(&chain, policy, (way, direction), filters);
            entries.filters.push(chain);
        }
        entries
    }
}
