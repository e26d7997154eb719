//! The entries of a prefix list, such as `10.0.0.0/8 ge 16 le 24`, and a trie that finds the rules which list a route.

use super::prefix_sets::names_a_set;
use super::values::prefix_or_address;
use crate::net::{Family, serde_as_text};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use prefix_trie::PrefixMap;
use smallvec::SmallVec;
use std::fmt;
use std::str::FromStr;

#[derive(Clone, Debug, PartialEq)]
pub enum Base {
    /// Of either family.
    Default,
    Prefix(IpNet),
    /// Each prefix of one of `prefix-sets`.
    Set(String),
}

#[derive(Clone, Debug, PartialEq)]
pub struct PrefixRange {
    pub base: Base,
    pub ge: Option<u8>,
    pub le: Option<u8>,
}

impl PrefixRange {
    /// The least and the greatest length that it takes inside one of its prefixes.
    pub fn lengths(&self, prefix: IpNet) -> (u8, u8) {
        let longest = if self.ge.is_some() { prefix.max_prefix_len() } else { prefix.prefix_len() };
        (self.ge.unwrap_or(prefix.prefix_len()), self.le.unwrap_or(longest))
    }
}

impl FromStr for PrefixRange {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut words = text.split_whitespace();
        let base = match words.next().unwrap_or_default() {
            word if word.eq_ignore_ascii_case("default") => Base::Default,
            word if names_a_set(word) => Base::Set(word.to_owned()),
            word => Base::Prefix(prefix_or_address(word)?),
        };
        let mut range = Self { base, ge: None, le: None };
        while let Some(word) = words.next() {
            let (bound, length) = match (&*word.to_lowercase(), words.next().and_then(|length| length.parse().ok())) {
                ("ge", Some(length)) if range.ge.is_none() => (&mut range.ge, length),
                ("le", Some(length)) if range.le.is_none() => (&mut range.le, length),
                _ => return Err(format!("{text:.64} is not a prefix with lengths, such as 10.0.0.0/8 ge 16 le 24")),
            };
            *bound = Some(length);
        }
        let prefix = if let Base::Prefix(prefix) = range.base { prefix } else { Family::Ipv6.default_prefix() };
        let (least, most) = range.lengths(prefix);
        let (own, longest) = (prefix.prefix_len(), prefix.max_prefix_len());
        if ![own, least, most, longest].is_sorted() {
            return Err(format!("no route has such a length: {range} needs {own} <= ge <= le <= {longest}"));
        }
        Ok(range)
    }
}

impl fmt::Display for PrefixRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.base {
            Base::Default => f.write_str("default")?,
            Base::Prefix(prefix) => prefix.fmt(f)?,
            Base::Set(name) => name.fmt(f)?,
        }
        [("ge", self.ge), ("le", self.le)]
            .iter()
            .try_for_each(|(word, bound)| bound.map_or(Ok(()), |it| write!(f, " {word} {it}")))
    }
}

serde_as_text!(PrefixRange);

/// The place of a rule, and the lengths that it takes.
type Entries = SmallVec<[(u16, u8, u8); 2]>;

#[derive(Default)]
pub struct RulesByPrefix {
    ipv4: PrefixMap<Ipv4Net, Entries>,
    ipv6: PrefixMap<Ipv6Net, Entries>,
}

impl RulesByPrefix {
    pub fn add(&mut self, prefix: IpNet, (least, most): (u8, u8), rule: u16) {
        let entries = match prefix {
            IpNet::V4(prefix) => self.ipv4.entry(prefix).or_default(),
            IpNet::V6(prefix) => self.ipv6.entry(prefix).or_default(),
        };
        if entries.last() != Some(&(rule, least, most)) {
            entries.push((rule, least, most));
        }
    }

    /// In no order. It takes one walk down the trie.
    pub fn rules_of(&self, route: IpNet) -> SmallVec<[u16; 8]> {
        let fits =
            |(rule, least, most): &(u16, u8, u8)| (*least..=*most).contains(&route.prefix_len()).then_some(*rule);
        match route {
            IpNet::V4(route) => self.ipv4.cover(&route).flat_map(|(_, entries)| entries).filter_map(fits).collect(),
            IpNet::V6(route) => self.ipv6.cover(&route).flat_map(|(_, entries)| entries).filter_map(fits).collect(),
        }
    }
}

impl PartialEq for RulesByPrefix {
    fn eq(&self, other: &Self) -> bool {
        self.ipv4.iter().eq(other.ipv4.iter()) && self.ipv6.iter().eq(other.ipv6.iter())
    }
}
