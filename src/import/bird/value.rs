//! The values of BIRD's filters, and the operators on them.
//!
//! A route's attribute may stand for many routes at once. Comparing it then gives a condition in place of a truth.

use crate::import::policy::{Condition, Field, Item, covers};
use crate::net::Family;
use ipnet::IpNet;
use std::cell::OnceCell;
use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::rc::Rc;

/// A community, or with wider ranges a pattern of them.
pub type Tuple = Rc<[(u32, u32)]>;

const ROUTE_TYPES: [(&str, &str); 4] = [
    ("RTS_OSPF", "intra-area"),
    ("RTS_OSPF_IA", "inter-area"),
    ("RTS_OSPF_EXT1", "external-1"),
    ("RTS_OSPF_EXT2", "external-2"),
];

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Bool(bool),
    Int(u32),
    Ip(IpAddr),
    Prefix(IpNet),
    Text(Rc<str>),
    /// Such as `RTS_STATIC`.
    Constant(Rc<str>),
    Tuple(Tuple),
    Communities(Rc<[Tuple]>),
    Set(Rc<Set>),
    /// An attribute that differs among the routes, and that a rule can match.
    Field(Field),
    /// `net.len` and `net.ip`.
    Length,
    Network,
    /// The route's metric in the kernel, and so much more.
    OwnMetric(u32),
    /// The `bgp_path` of a route that is not from BGP.
    EmptyPath,
    /// A mask of AS paths that an empty path does not match.
    PathMask,
    /// An attribute that this route lacks.
    Undefined,
    /// What cannot be known here, or would be an error in BIRD.
    Unknown,
}

#[derive(Debug, Default)]
pub struct Set {
    pub prefixes: Vec<Item>,
    /// Each from its first value to its last.
    pub ranges: Vec<(Value, Value)>,
    /// The lengths that go with each of `prefixes`, for looking up many static routes in a long set.
    lengths: OnceCell<HashMap<IpNet, Vec<(u8, u8)>>>,
}

/// Sets are constants, and may be long, so one equals only itself.
impl PartialEq for Set {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Set {
    pub fn of_constants(names: &[&str]) -> Self {
        let constants = names.iter().map(|name| Value::Constant((*name).into()));
        Self { ranges: constants.map(|it| (it.clone(), it)).collect(), ..Self::default() }
    }

    /// `P{least,most}`. Lengths below P's own stand for the prefixes that hold P.
    pub fn add_prefixes(&mut self, prefix: IpNet, least: u8, most: u8) {
        let shorter = (least..=most).take_while(|length| *length < prefix.prefix_len());
        self.prefixes.extend(shorter.filter_map(|length| IpNet::new(prefix.addr(), length).ok()).map(Item::exactly));
        self.prefixes.extend(Item::prefixes(prefix, least, most));
    }

    fn has_prefix(&self, prefix: IpNet) -> bool {
        let lengths = self.lengths.get_or_init(|| {
            let mut lengths: HashMap<_, Vec<_>> = HashMap::new();
            for item in self.prefixes.iter().collect::<HashSet<_>>() {
                if let Item::Prefixes(prefix, least, most) = item {
                    lengths.entry(*prefix).or_default().push((*least, *most));
                }
            }
            lengths
        });
        let holders = std::iter::successors(Some(prefix.trunc()), IpNet::supernet);
        holders
            .filter_map(|holder| lengths.get(&holder))
            .flatten()
            .any(|it| (it.0..=it.1).contains(&prefix.prefix_len()))
    }

    fn has(&self, value: &Value) -> bool {
        self.ranges.iter().any(|range| match (range, value) {
            ((Value::Int(first), Value::Int(last)), Value::Int(number)) => (first..=last).contains(&number),
            ((Value::Ip(first), Value::Ip(last)), Value::Ip(address)) => (first..=last).contains(&address),
            ((Value::Tuple(pattern), _), Value::Tuple(tuple)) => {
                pattern.len() == tuple.len()
                    && pattern.iter().zip(&**tuple).all(|(range, it)| (range.0..=range.1).contains(&it.0))
            }
            ((first, _), value) => first == value,
        })
    }
}

pub enum Truth {
    Known(bool),
    When(Condition),
    Unknown,
}

impl Value {
    /// The work of comparing with it.
    pub fn size(&self) -> usize {
        match self {
            Self::Set(set) => 1 + set.prefixes.len() + set.ranges.len(),
            Self::Communities(list) => 1 + list.len(),
            Self::Text(text) => 1 + text.len(),
            _ => 1,
        }
    }

    fn is_known(&self) -> bool {
        !matches!(
            self,
            Self::Field(_)
                | Self::Length
                | Self::Network
                | Self::OwnMetric(_)
                | Self::Undefined
                | Self::Unknown
                | Self::EmptyPath
                | Self::PathMask
        )
    }

    pub fn calculate(&self, operator: &str, right: &Self) -> Self {
        let number = |result: Option<u32>| result.map_or(Self::Unknown, Self::Int);
        let prefix = |prefix: Option<IpNet>| prefix.map_or(Self::Unknown, Self::Prefix);
        match (self, operator, right) {
            (Self::Int(a), "+", Self::Int(b)) => Self::Int(a.wrapping_add(*b)),
            (Self::Int(a), "-", Self::Int(b)) => Self::Int(a.wrapping_sub(*b)),
            (Self::Int(a), "*", Self::Int(b)) => Self::Int(a.wrapping_mul(*b)),
            (Self::Int(a), "/", Self::Int(b)) => number(a.checked_div(*b)),
            (Self::Int(a), "|", Self::Int(b)) => Self::Int(a | b),
            (Self::Int(a), "&", Self::Int(b)) => Self::Int(a & b),
            (Self::Ip(address), "/", Self::Int(length)) => {
                prefix(u8::try_from(*length).ok().and_then(|it| IpNet::new(*address, it).ok()))
            }
            (Self::Ip(address), "/", Self::Ip(mask)) => prefix(IpNet::with_netmask(*address, *mask).ok()),
            (Self::OwnMetric(a), "+", Self::Int(b)) | (Self::Int(a), "+", Self::OwnMetric(b)) => {
                Self::OwnMetric(a.saturating_add(*b))
            }
            _ => Self::Unknown,
        }
    }

    /// As in `net.len`. The routes are of this family.
    pub fn member(&self, name: &str, arguments: &[Self], family: Family) -> Self {
        let by_family =
            |v4: &str, v6: &str, family| Self::Constant(if family == Family::Ipv4 { v4 } else { v6 }.into());
        match (self, name, arguments) {
            (Self::Field(Field::Prefix), "len", []) => Self::Length,
            (Self::Field(Field::Prefix), "ip", []) => Self::Network,
            (Self::Field(Field::Prefix), "type", []) => by_family("NET_IP4", "NET_IP6", family),
            (Self::Network, "is_v4", []) => Self::Bool(family == Family::Ipv4),
            (Self::Prefix(prefix), "len", []) => Self::Int(prefix.prefix_len().into()),
            (Self::Prefix(prefix), "ip", []) => Self::Ip(prefix.addr()),
            (Self::Prefix(prefix), "type", []) => by_family("NET_IP4", "NET_IP6", Family::of_prefix(*prefix)),
            (Self::Ip(address), "is_v4", []) => Self::Bool(address.is_ipv4()),
            (Self::Ip(_), "mask", [length]) => match self.calculate("/", length) {
                Self::Prefix(prefix) => Self::Ip(prefix.network()),
                _ => Self::Unknown,
            },
            (Self::EmptyPath, "len" | "first" | "last" | "last_nonaggregated", []) => Self::Int(0),
            (Self::Communities(list), "len", []) => Self::Int(list.len() as u32),
            (Self::Communities(_), "empty", []) => Self::Communities([].into()),
            (Self::Communities(list), "add", [Self::Tuple(new)]) => {
                Self::Communities(list.iter().filter(|old| *old != new).chain([new]).cloned().collect())
            }
            (Self::Communities(list), "delete" | "filter", [pattern @ (Self::Tuple(_) | Self::Set(_))]) => {
                let fits = |it: &Tuple| match (Self::Tuple(it.clone()), pattern) {
                    (tuple, Self::Set(set)) => set.has(&tuple),
                    (tuple, other) => tuple == *other,
                };
                Self::Communities(list.iter().filter(|it| fits(it) == (name == "filter")).cloned().collect())
            }
            _ => Self::Unknown,
        }
    }

    /// The operator is `=`, `~`, `<`, `<=`, `>` or `>=`.
    pub fn compare(&self, operator: &str, right: &Self, family: Family) -> Truth {
        let mirrored = [("=", "="), ("<", ">"), (">", "<"), ("<=", ">="), (">=", "<=")];
        match (self, operator, right) {
            (Self::Ip(address), "~", Self::Field(Field::Prefix)) => holding(IpNet::from(*address), family),
            (Self::Prefix(prefix), "~", Self::Field(Field::Prefix)) => holding(*prefix, family),
            (Self::EmptyPath, "~", Self::PathMask | Self::Set(_)) | (Self::Int(_), "~", Self::EmptyPath) => {
                Truth::Known(false)
            }
            (Self::Undefined, "=", right) if right.is_known() => Truth::Known(false),
            (left, _, right) if left.is_known() && right.is_known() => {
                left.compare_known(operator, right).map_or(Truth::Unknown, Truth::Known)
            }
            (_, _, right) if right.is_known() => {
                self.condition(operator, right, family).map_or(Truth::Unknown, Truth::When)
            }
            (left, _, right) => match mirrored.iter().find(|it| it.0 == operator && left.is_known()) {
                Some((_, mirrored)) => right.compare(mirrored, left, family),
                None => Truth::Unknown,
            },
        }
    }

    fn compare_known(&self, operator: &str, right: &Self) -> Option<bool> {
        Some(match (self, operator, right) {
            (Self::Int(number), "=", Self::Ip(IpAddr::V4(quad))) => *number == u32::from(*quad),
            (left, "=", right) => left == right,
            (Self::Int(number), _, right) => numbers(operator, right)?.iter().any(|it| (it.0..=it.1).contains(number)),
            (Self::Text(text), "~", Self::Text(pattern)) => covers(pattern, text),
            (Self::Ip(address), "~", Self::Prefix(prefix)) => prefix.contains(address),
            (Self::Prefix(narrow), "~", Self::Prefix(wide)) => wide.contains(narrow),
            (Self::Prefix(prefix), "~", Self::Set(set)) => set.has_prefix(*prefix),
            (Self::Tuple(tuple), "~", Self::Communities(list)) => list.contains(tuple),
            (Self::Communities(list), "~", Self::Set(set)) => list.iter().any(|it| set.has(&Self::Tuple(it.clone()))),
            (Self::Ip(_) | Self::Constant(_) | Self::Tuple(_), "~", Self::Set(set)) if set.prefixes.is_empty() => {
                set.has(self)
            }
            _ => return None,
        })
    }

    fn condition(&self, operator: &str, right: &Self, family: Family) -> Option<Condition> {
        let listed = || match (operator, right) {
            ("=", one) => Some(vec![one.clone()]),
            ("~", Self::Set(set)) => {
                set.ranges.iter().map(|(first, last)| (first == last).then(|| first.clone())).collect()
            }
            _ => None,
        };
        let each = |field, item: &dyn Fn(&Self) -> Option<Item>| {
            Some(Condition::of(field, listed()?.iter().map(item).collect::<Option<Vec<_>>>()?))
        };
        match (self, operator, right) {
            (Self::Field(Field::Prefix), "=", Self::Prefix(prefix)) => {
                Some(Condition::prefixes(family, [Item::exactly(*prefix)]))
            }
            (Self::Field(Field::Prefix), "~", Self::Prefix(prefix)) => {
                Some(Condition::prefixes(family, [Item::inside(*prefix)]))
            }
            (Self::Field(Field::Prefix), "~", Self::Set(set)) if set.ranges.is_empty() => {
                Some(Condition::prefixes(family, set.prefixes.clone()))
            }
            (Self::Network, "~", Self::Prefix(prefix)) => Some(Condition::prefixes(family, Item::starting_in(*prefix))),
            (Self::Network, "=", Self::Ip(address)) => {
                Some(Condition::prefixes(family, Item::starting_in((*address).into())))
            }
            (Self::Length, ..) => {
                let lengths = |(least, most): (u32, u32)| {
                    Item::prefixes(family.default_prefix(), least.min(255) as u8, most.min(255) as u8)
                };
                Some(Condition::prefixes(family, numbers(operator, right)?.into_iter().filter_map(lengths)))
            }
            (Self::Field(field @ (Field::Tag | Field::KernelProtocol)), ..) => {
                let highest = if *field == Field::Tag { u32::MAX } else { u8::MAX.into() };
                let ranges = numbers(operator, right)?.into_iter().filter(|range| range.0 <= highest);
                Some(Condition::of(*field, ranges.map(|range| Item::Numbers(range.0, range.1.min(highest)))))
            }
            (Self::Field(Field::RouteType), ..) => {
                let listed = listed()?;
                let types = Vec::from_iter(
                    ROUTE_TYPES.iter().filter(|it| listed.contains(&Self::Constant(it.0.into()))).map(|it| it.1),
                );
                Some(if types.len() == ROUTE_TYPES.len() {
                    Condition::default()
                } else {
                    Condition::names(Field::RouteType, types)
                })
            }
            (Self::Field(Field::Interface), "=" | "~", Self::Text(name))
                if operator == "~" || !name.contains(['*', '?']) =>
            {
                Some(Condition::names(Field::Interface, [&**name]))
            }
            (Self::Field(Field::NextHop), "~", Self::Prefix(prefix)) => {
                Some(Condition::of(Field::NextHop, [Item::inside(*prefix)]))
            }
            (Self::Field(Field::NextHop), ..) => each(Field::NextHop, &|it| Some(Item::inside(it.address()?.into()))),
            (Self::Field(field @ Field::AdvertisingRouter), ..) => {
                each(*field, &|it| Some(Item::Name(it.address()?.to_string().into())))
            }
            _ => None,
        }
    }

    pub fn address(&self) -> Option<IpAddr> {
        if let Self::Ip(address) = self { Some(*address) } else { None }
    }
}

/// The routes that hold a prefix.
fn holding(prefix: IpNet, family: Family) -> Truth {
    let mut set = Set::default();
    set.add_prefixes(prefix, 0, prefix.prefix_len());
    Truth::When(Condition::prefixes(family, set.prefixes))
}

/// The ranges of the numbers that stand in this relation to a value.
fn numbers(operator: &str, value: &Value) -> Option<Vec<(u32, u32)>> {
    Some(match (operator, value) {
        ("=", Value::Int(number)) => vec![(*number, *number)],
        ("<=", Value::Int(number)) => vec![(0, *number)],
        (">=", Value::Int(number)) => vec![(*number, u32::MAX)],
        ("<", Value::Int(number)) => Vec::from_iter(number.checked_sub(1).map(|most| (0, most))),
        (">", Value::Int(number)) => Vec::from_iter(number.checked_add(1).map(|least| (least, u32::MAX))),
        ("~", Value::Set(set)) => {
            let range =
                |range: &(Value, Value)| if let (Value::Int(a), Value::Int(b)) = range { Some((*a, *b)) } else { None };
            set.ranges.iter().map(range).filter(|it| it.is_none_or(|(a, b)| a <= b)).collect::<Option<_>>()?
        }
        _ => return None,
    })
}
