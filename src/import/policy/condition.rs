//! What a rule of a policy matches, and how two such conditions meet.

use super::budget::Budget;
use super::patterns::{common_names, covers};
use crate::import::source::Outcome;
use crate::net::Family;
use ipnet::IpNet;
use std::collections::BTreeMap;
use std::fmt;
use std::rc::Rc;

/// Longer lists are not compared item by item merely to shorten a policy.
const MOST_COMPARED: usize = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Field {
    KernelProtocol,
    RouteType,
    Prefix,
    Tag,
    Metric,
    Interface,
    NextHop,
    AdvertisingRouter,
}

impl Field {
    pub fn key(self) -> &'static str {
        match self {
            Self::KernelProtocol => "kernel-protocol",
            Self::RouteType => "route-type",
            Self::Prefix => "prefix",
            Self::Tag => "tag",
            Self::Metric => "metric",
            Self::Interface => "interface",
            Self::NextHop => "next-hop",
            Self::AdvertisingRouter => "advertising-router",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Item {
    /// The prefixes inside this one with a length from the first to the second. Neither is below its own.
    Prefixes(IpNet, u8, u8),
    Numbers(u32, u32),
    /// A word, or a pattern of interfaces.
    Name(Rc<str>),
}

impl Item {
    /// `None` if no prefix inside has such a length.
    pub fn prefixes(prefix: IpNet, least: u8, most: u8) -> Option<Self> {
        let (least, most) = (least.max(prefix.prefix_len()), most.min(prefix.max_prefix_len()));
        (least <= most).then(|| Self::Prefixes(prefix.trunc(), least, most))
    }

    pub fn exactly(prefix: IpNet) -> Self {
        Self::Prefixes(prefix.trunc(), prefix.prefix_len(), prefix.prefix_len())
    }

    pub fn inside(prefix: IpNet) -> Self {
        Self::Prefixes(prefix.trunc(), prefix.prefix_len(), prefix.max_prefix_len())
    }

    /// The prefixes of any length whose first address is inside this one.
    pub fn starting_in(prefix: IpNet) -> impl Iterator<Item = Self> {
        let shorter = (0..prefix.prefix_len()).filter_map(move |length| IpNet::new(prefix.network(), length).ok());
        shorter.filter(|shorter| shorter.network() == shorter.addr()).map(Self::exactly).chain([Self::inside(prefix)])
    }

    fn covers(&self, narrow: &Self) -> bool {
        match (self, narrow) {
            (Self::Prefixes(wide, least, most), Self::Prefixes(narrow, from, to)) => {
                least <= from && to <= most && wide.contains(narrow)
            }
            (Self::Numbers(least, most), Self::Numbers(from, to)) => least <= from && to <= most,
            (Self::Name(wide), Self::Name(narrow)) => covers(wide, narrow),
            _ => false,
        }
    }

    fn meet(&self, other: &Self, common: &mut Vec<Self>, budget: &Budget) {
        match (self, other) {
            (Self::Prefixes(one, least, most), Self::Prefixes(other, from, to)) => {
                let (wide, narrow) = if one.prefix_len() < other.prefix_len() { (one, other) } else { (other, one) };
                if wide.contains(narrow) {
                    common.extend(Self::prefixes(*narrow, *least.max(from), *most.min(to)));
                }
            }
            (Self::Numbers(least, most), Self::Numbers(from, to)) if least.max(from) <= most.min(to) => {
                common.push(Self::Numbers(*least.max(from), *most.min(to)));
            }
            (Self::Name(one), Self::Name(other)) => {
                common.extend(common_names(one, other, budget).into_iter().map(|name| Self::Name(name.into())));
            }
            _ => {}
        }
    }
}

impl fmt::Display for Item {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Prefixes(prefix, _, most) if *most == prefix.prefix_len() => write!(f, "{prefix}"),
            Self::Prefixes(prefix, least, most) if *least == prefix.prefix_len() => write!(f, "{prefix} le {most}"),
            Self::Prefixes(prefix, least, most) if *most == prefix.max_prefix_len() => write!(f, "{prefix} ge {least}"),
            Self::Prefixes(prefix, least, most) => write!(f, "{prefix} ge {least} le {most}"),
            Self::Numbers(least, most) if least == most => write!(f, "{least}"),
            Self::Numbers(least, most) => write!(f, "{least}-{most}"),
            Self::Name(name) => f.write_str(name),
        }
    }
}

/// A route must match an item of each field. So no field matches every route, and a field without items none.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Condition(pub BTreeMap<Field, Rc<[Item]>>);

/// How many of the routes that meet one condition meet another.
pub enum Split {
    Never,
    Always,
    Partly(Condition),
}

impl Condition {
    pub fn of(field: Field, items: impl IntoIterator<Item = Item>) -> Self {
        Self([(field, items.into_iter().collect())].into())
    }

    pub fn names<'a>(field: Field, names: impl IntoIterator<Item = &'a str>) -> Self {
        let names = Vec::from_iter(names);
        if names.contains(&"*") {
            Self::default()
        } else {
            Self::of(field, names.into_iter().map(|it| Item::Name(it.into())))
        }
    }

    /// For the routes of one family.
    pub fn prefixes(family: Family, items: impl IntoIterator<Item = Item>) -> Self {
        let all = Item::inside(family.default_prefix());
        let items = Vec::from_iter(items.into_iter().filter(|item| all.covers(item)));
        if items.contains(&all) { Self::default() } else { Self::of(Field::Prefix, items) }
    }

    pub fn is_impossible(&self) -> bool {
        self.0.values().any(|items| items.is_empty())
    }

    pub fn without(mut self, field: Field) -> Self {
        self.0.remove(&field);
        self
    }

    pub fn split(&self, test: &Self, budget: &Budget) -> Outcome<Split> {
        budget.spend(Budget::STEP)?;
        if self.is_impossible() || test.is_impossible() {
            return Ok(Split::Never);
        }
        let (mut both, mut is_narrower) = (self.clone(), false);
        for (field, tested) in &test.0 {
            let common = match self.0.get(field) {
                None => tested.clone(),
                Some(own) => {
                    budget.spend(own.len() * tested.len())?;
                    if all_covered(tested, own) {
                        continue;
                    }
                    common_items(own, tested, budget)?.into()
                }
            };
            if common.is_empty() {
                return Ok(Split::Never);
            }
            budget.spend(10 * Budget::STEP)?;
            both.0.insert(*field, common);
            is_narrower = true;
        }
        Ok(if is_narrower { Split::Partly(both) } else { Split::Always })
    }

    /// False where that is hard to tell.
    pub fn covers(&self, narrow: &Self, budget: &Budget) -> bool {
        budget.charge(1);
        self.0.iter().all(|(field, wide)| {
            narrow.0.get(field).is_some_and(|narrow| {
                Rc::ptr_eq(wide, narrow) || (is_affordable(wide, narrow, budget) && all_covered(wide, narrow))
            })
        })
    }

    /// True where that is hard to tell.
    pub fn may_overlap(&self, other: &Self, budget: &Budget) -> bool {
        budget.charge(1);
        self.0.iter().filter_map(|(field, own)| Some((own, other.0.get(field)?))).all(|(own, other)| {
            !is_affordable(own, other, budget) || !common_items(own, other, budget).is_ok_and(|it| it.is_empty())
        })
    }

    /// One condition for the routes of both, if they differ only in their prefixes or their types.
    pub fn joined(&self, other: &Self) -> Option<Self> {
        if !self.0.keys().eq(other.0.keys()) {
            return None;
        }
        let mut differing = self.0.iter().zip(other.0.values()).filter(|((_, own), other)| own != other);
        let (Some(((field, own), other)), None) = (differing.next(), differing.next()) else { return None };
        let items: indexmap::IndexSet<_> = own.iter().chain(other.iter()).cloned().collect();
        let mut joined = self.clone();
        joined.0.insert(*field, items.into_iter().collect());
        matches!(field, Field::Prefix | Field::RouteType).then_some(joined)
    }
}

fn is_affordable(one: &[Item], other: &[Item], budget: &Budget) -> bool {
    let pairs = one.len() * other.len();
    budget.charge(if pairs <= MOST_COMPARED { pairs } else { 0 });
    pairs <= MOST_COMPARED
}

fn all_covered(wide: &[Item], narrow: &[Item]) -> bool {
    narrow.iter().all(|narrow| wide.iter().any(|wide| wide.covers(narrow)))
}

fn common_items(one: &[Item], other: &[Item], budget: &Budget) -> Outcome<Vec<Item>> {
    let (mut common, mut found) = (indexmap::IndexSet::new(), Vec::new());
    for item in one {
        other.iter().for_each(|other| item.meet(other, &mut found, budget));
        budget.spend(found.len() * Budget::STEP)?;
        common.extend(found.drain(..));
    }
    Ok(common.into_iter().collect())
}
