//! An nftables ruleset, as far as the packets of one family and one way can meet it. `host::netfilter` reads it.

use smallvec::SmallVec;
use std::collections::BTreeSet;
use std::rc::Rc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hook {
    Prerouting,
    Input,
    Forward,
    Output,
    Postrouting,
}

/// The packets that a proof is about. The outer ones of a tunnel come in or go out, and each may or may not be the first
/// of its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    Transit,
    In { is_new: bool },
    Out { is_new: bool },
}

impl Way {
    pub fn meets(self, hook: Hook) -> bool {
        match self {
            Self::Transit => matches!(hook, Hook::Prerouting | Hook::Forward | Hook::Postrouting),
            Self::In { .. } => matches!(hook, Hook::Prerouting | Hook::Input),
            Self::Out { .. } => matches!(hook, Hook::Output | Hook::Postrouting),
        }
    }

    /// Whether the packets are known to start their connections, and so meet the chains of NAT.
    pub fn is_new(self) -> bool {
        matches!(self, Self::In { is_new: true } | Self::Out { is_new: true })
    }
}

/// Where a chain meets packets by itself.
#[derive(Clone, Copy, Debug)]
pub struct Base {
    pub hook: Hook,
    pub priority: i32,
    /// Only the first packet of a connection meets such a chain.
    pub is_nat: bool,
    /// Whether its policy drops, and whether that has a counter.
    pub drops: bool,
    pub counts: bool,
}

#[derive(Debug, Default)]
pub struct Chain {
    /// Such as `nftables chain "forward" of table inet "filter"`.
    pub name: String,
    pub base: Option<Base>,
    pub rules: Vec<Rule>,
}

#[derive(Debug, Default)]
pub struct Rule {
    pub handle: u64,
    pub expressions: Vec<Expression>,
    /// It reads or changes the packet's connection, or might.
    pub is_stateful: bool,
}

/// Chains are named by their places in the ruleset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Accept,
    Drop,
    Continue,
    Return,
    Jump(usize),
    GoTo(usize),
}

/// What a rule can put in a register.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Field {
    /// By their offsets.
    Network(u32),
    Transport(u32),
    /// The family by netfilter's number, and by its EtherType.
    Family,
    EtherType,
    /// After any extension headers.
    Protocol,
    /// Of the egress if that is true, and otherwise of the ingress.
    Index(bool),
    Name(bool),
    Mark,
    ConnectionState,
    ConnectionMark,
    /// The interface of the way back to the source if that is the ingress, or else zero.
    WayBack,
    /// Whether there is a way back.
    HasWayBack,
    /// Whether there is an IPv6 extension header of some kind.
    HasExtension,
    Constant(u128),
    /// Reading it has no effect, and may fail.
    Unknown,
}

/// Up to 16 bytes as a number that compares as they do: the first byte is the highest, and zeros follow the last.
pub fn number(bytes: &[u8]) -> u128 {
    u128::from_be_bytes(std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0)))
}

/// The bits of a [`number`] that lie behind so many bytes.
pub fn behind(length: usize) -> u128 {
    u128::MAX.checked_shr(8 * length as u32).unwrap_or(0)
}

/// All the [`number`]s that start with anything from the first bytes to the last.
pub fn span(first: &[u8], last: &[u8]) -> (u128, u128) {
    (number(first), number(last) | behind(last.len()))
}

/// Registers count in words of four bytes. A test that fails ends the rule.
#[derive(Clone, Debug)]
pub enum Expression {
    Load {
        register: usize,
        field: Field,
        length: usize,
    },
    /// Keeps the bits of the mask, and then turns some over.
    Mask {
        from: usize,
        to: usize,
        length: usize,
        mask: u128,
        flips: u128,
    },
    /// The ranges are [`span`]s.
    Test {
        register: usize,
        length: usize,
        ranges: Vec<(u128, u128)>,
        is_inverted: bool,
    },
    /// Sets are named by their places in the ruleset.
    Lookup {
        register: usize,
        set: usize,
        is_inverted: bool,
    },
    VerdictMap {
        register: usize,
        set: usize,
    },
    Verdict(Verdict),
    /// A test that has no effect and an unknown result.
    Unknown,
    /// It may drop a packet whose transport header it cannot read.
    NeedsHeader,
    /// It fails for a packet without IPv6 extension headers.
    NeedsExtension,
    Counter,
    SetMark {
        register: usize,
    },
    Masquerade,
    SetConnectionMark {
        register: usize,
    },
    /// Only the kernel can do it. The words follow "which", as in "has `limit`".
    Kernels(String),
}

/// What stands for an expression that only the kernel can carry out.
pub fn kernels(why: &str) -> Vec<Expression> {
    vec![Expression::Kernels(why.to_owned())]
}

#[derive(Debug)]
pub struct Element {
    /// In a key of several fields, each field has a range of its own.
    pub first: SmallVec<[u8; 16]>,
    pub last: SmallVec<[u8; 16]>,
    pub verdict: Option<Verdict>,
}

#[derive(Debug, Default)]
pub struct Set {
    pub elements: Vec<Element>,
    /// Its elements do not say for sure what it matches, as they can expire, or one takes all the rest.
    pub is_uncertain: bool,
    pub counts: bool,
    /// Why only the kernel can look a packet up in it, as for [`Expression::Kernels`].
    pub obstacle: Option<String>,
}

pub struct Ruleset<'a> {
    pub chains: &'a [Chain],
    /// A set can be large, so it is asked for only when a packet can reach it.
    pub set: &'a dyn Fn(usize) -> Rc<Set>,
}

impl Ruleset<'_> {
    /// Those that the packets meet, and that have a rule or drop by their policy, in the order in which they do.
    pub(super) fn bases(&self) -> Vec<(usize, Base)> {
        let in_use = |(place, chain): (usize, &Chain)| {
            Some((place, chain.base.filter(|base| base.drops || !chain.rules.is_empty())?))
        };
        let mut bases = Vec::from_iter(self.chains.iter().enumerate().filter_map(in_use));
        bases.sort_by_key(|(_, base)| (base.hook, base.priority));
        bases
    }

    /// Those that a packet can get to from the base chains, but for those of NAT.
    pub(super) fn reachable(&self) -> Vec<&Chain> {
        let mut due = Vec::from_iter(self.bases().into_iter().filter(|(_, it)| !it.is_nat).map(|(place, _)| place));
        let (mut seen, mut found) = (BTreeSet::new(), Vec::new());
        let target = |verdict| if let Verdict::Jump(to) | Verdict::GoTo(to) = verdict { Some(to) } else { None };
        while let Some(place) = due.pop() {
            let Some(chain) = self.chains.get(place).filter(|_| seen.insert(place)) else { continue };
            for expression in chain.rules.iter().flat_map(|rule| &rule.expressions) {
                match expression {
                    Expression::Verdict(verdict) => due.extend(target(*verdict)),
                    Expression::VerdictMap { set, .. } => {
                        due.extend((self.set)(*set).elements.iter().filter_map(|it| target(it.verdict?)));
                    }
                    _ => {}
                }
            }
            found.push(chain);
        }
        found
    }

    /// A chain that reads or translates the connections of forwarded packets. If there is one, the kernel must see the
    /// start of every connection, as the replies may need its entry.
    pub fn stateful_chain(&self) -> Option<&Chain> {
        let may_hide_one =
            |it: &Expression| matches!(it, Expression::VerdictMap { set, .. } if (self.set)(*set).obstacle.is_some());
        let is_stateful = |rule: &Rule| rule.is_stateful || rule.expressions.iter().any(may_hide_one);
        let translating = self.bases().into_iter().find(|(_, base)| base.is_nat).map(|(place, _)| &self.chains[place]);
        self.reachable().into_iter().find(|chain| chain.rules.iter().any(is_stateful)).or(translating)
    }
}
