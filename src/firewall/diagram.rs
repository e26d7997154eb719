//! Decision diagrams over ranges: functions from a packet to a leaf, in which equal parts are stored once.
//!
//! A node cuts the values of one variable into ranges. Along every path the variables come in the same order, so two
//! diagrams are combined by walking them side by side.

use super::facts::{EGRESS_WORD, INGRESS_WORD, KIND_WORD, MARK_WORD, TRANSLATED_WORD};
use indexmap::IndexSet;
use rustc_hash::{FxBuildHasher, FxHashMap};

/// Each range that is compared or stored is a step. This bounds a proof's time and its memory.
const MOST_STEPS: usize = 8_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it takes more than {} million steps", MOST_STEPS / 1_000_000)]
pub struct TooLarge;

/// `side` is 0 for the source and 1 for the destination. `version` is 0 as the packet came, and 1 as it leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Variable {
    Ingress,
    Kind,
    TcpFlags,
    Mark,
    Address { side: u8, version: u8, word: u8 },
    Port { side: u8, version: u8 },
    Egress,
}

impl Variable {
    /// Where the facts have it: in which word, how far that is shifted to bring it to the top, and its width in bits.
    pub fn place(self, is_ipv6: bool) -> (usize, u32, u32) {
        let address_words = if is_ipv6 { 4 } else { 1 };
        let tuple = |version: u8| usize::from(version) * TRANSLATED_WORD;
        match self {
            Self::Ingress => (INGRESS_WORD, 0, 32),
            Self::Kind => (KIND_WORD, 0, 16),
            Self::TcpFlags => (KIND_WORD, 16, 16),
            Self::Mark => (MARK_WORD, 0, 32),
            Self::Address { side, version, word } => {
                (tuple(version) + usize::from(side) * address_words + usize::from(word), 0, 32)
            }
            Self::Port { side, version } => (tuple(version) + 2 * address_words, 16 * u32::from(side), 16),
            Self::Egress => (EGRESS_WORD, 0, 32),
        }
    }
}

/// A node comes after all that it leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Id {
    Leaf(u32),
    Node(u32),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Node {
    pub variable: Variable,
    /// Each holds from its value up to that of the next. The first starts at zero.
    pub edges: Box<[(u32, Id)]>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Diagrams {
    nodes: IndexSet<Node, FxBuildHasher>,
    /// By node, the bits that any of its leaves has.
    bits: Vec<u32>,
    steps: usize,
}

impl Diagrams {
    pub fn spend(&mut self, steps: usize) -> Result<(), TooLarge> {
        self.steps += steps;
        if self.steps > MOST_STEPS { Err(TooLarge) } else { Ok(()) }
    }

    pub fn node(&self, number: u32) -> &Node {
        &self.nodes[number as usize]
    }

    pub fn bits(&self, id: Id) -> u32 {
        match id {
            Id::Leaf(bits) => bits,
            Id::Node(number) => self.bits[number as usize],
        }
    }

    /// Of edges with the same value, the last counts.
    pub fn make(&mut self, variable: Variable, given: impl IntoIterator<Item = (u32, Id)>) -> Result<Id, TooLarge> {
        let mut edges = Vec::<(u32, Id)>::new();
        for (least, to) in given {
            self.spend(1)?;
            edges.pop_if(|last| last.0 == least);
            if edges.last().is_none_or(|last| last.1 != to) {
                edges.push((least, to));
            }
        }
        if let [(_, only)] = edges[..] {
            return Ok(only);
        }
        let bits = edges.iter().fold(0, |all, (_, to)| all | self.bits(*to));
        let (number, is_new) = self.nodes.insert_full(Node { variable, edges: edges.into() });
        self.bits.extend(is_new.then_some(bits));
        Ok(Id::Node(number as u32))
    }

    /// `rule` must answer for any two leaves, and may for nodes.
    pub fn combine(&mut self, pair: [Id; 2], rule: impl Fn(Id, Id) -> Option<Id>) -> Result<Id, TooLarge> {
        self.combine_with(pair, &rule, &mut FxHashMap::default())
    }

    fn combine_with(
        &mut self,
        pair: [Id; 2],
        rule: &impl Fn(Id, Id) -> Option<Id>,
        known: &mut FxHashMap<[Id; 2], Id>,
    ) -> Result<Id, TooLarge> {
        if let Some(answer) = rule(pair[0], pair[1]).or_else(|| known.get(&pair).copied()) {
            return Ok(answer);
        }
        let nodes = pair.map(|id| if let Id::Node(number) = id { Some(self.node(number)) } else { None });
        let variable = nodes.iter().flatten().map(|node| node.variable).min().ok_or(TooLarge)?;
        let sides = [0, 1].map(|side| match nodes[side].filter(|node| node.variable == variable) {
            Some(node) => node.edges.clone(),
            None => [(0, pair[side])].into(),
        });
        self.spend(2)?;
        let (mut places, mut least, mut edges) = ([0, 0], Some(0), Vec::new());
        while let Some(value) = least {
            edges.push((value, self.combine_with([0, 1].map(|side| sides[side][places[side]].1), rule, known)?));
            let next = [0, 1].map(|side| sides[side].get(places[side] + 1).map(|edge| edge.0));
            least = next.into_iter().flatten().min();
            places = [0, 1].map(|side| places[side] + usize::from(next[side] == least));
        }
        let answer = self.make(variable, edges)?;
        known.insert(pair, answer);
        Ok(answer)
    }

    /// The same diagram with other leaves.
    pub fn map(&mut self, id: Id, change: impl Fn(u32) -> u32) -> Result<Id, TooLarge> {
        self.combine([id, id], |id, _| if let Id::Leaf(leaf) = id { Some(Id::Leaf(change(leaf))) } else { None })
    }

    /// Joins them in pairs, as one after the other would copy the growing result each time.
    pub fn join_all(&mut self, all: &[Id], none: Id, rule: fn(Id, Id) -> Option<Id>) -> Result<Id, TooLarge> {
        match all {
            [] => Ok(none),
            [only] => Ok(*only),
            _ => {
                let (first, second) = all.split_at(all.len() / 2);
                let pair = [self.join_all(first, none, rule)?, self.join_all(second, none, rule)?];
                self.combine(pair, rule)
            }
        }
    }

    /// Copies one diagram from elsewhere, and none of the nodes that only led to it.
    pub fn adopt(&mut self, other: &Self, id: Id, known: &mut FxHashMap<Id, Id>) -> Result<Id, TooLarge> {
        let Id::Node(number) = id else { return Ok(id) };
        if let Some(own) = known.get(&id) {
            return Ok(*own);
        }
        let Node { variable, edges } = other.node(number);
        let edges = edges.iter().map(|(least, to)| Ok((*least, self.adopt(other, *to, known)?)));
        let edges = edges.collect::<Result<Vec<_>, _>>()?;
        self.make(*variable, edges).inspect(|own| _ = known.insert(id, *own))
    }
}
