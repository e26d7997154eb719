//! The answer for one family: the branches that the engines follow, and the rules that keep other packets slow.

use super::diagram::{Diagrams, Id, TooLarge, Variable};
use super::facts::{Branch, Facts, NODE_FAST, NODE_SLOW, Passage};
use super::fields::Setting;
use super::ruleset::{Ruleset, Way};
use super::walk::{ACCEPTS, Walk};
use crate::net::{Family, IfIndex};
use ipnet::IpNet;
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::BTreeMap;

/// A rule that needs the kernel, and what all the packets that it needs it for have in common.
#[derive(Clone, Debug, PartialEq)]
pub struct Reason {
    pub rule: String,
    pub ingress: Option<IfIndex>,
    pub egress: Option<IfIndex>,
    /// Of the source, and of the destination.
    pub prefixes: [IpNet; 2],
}

#[derive(Debug, PartialEq)]
pub struct Proof {
    pub family: Family,
    /// The chain for which only established flows can skip the kernel.
    pub stateful_chain: Option<String>,
    /// The branches count an interface by its place here.
    pub interfaces: Vec<IfIndex>,
    /// The first two stand for the leaves.
    pub branches: Vec<Branch>,
    pub root: u32,
    /// It holds only for packets that pass a strict check of their source.
    pub needs_way_back: bool,
    pub skips_counters: bool,
    /// By their leaves in the diagram.
    reasons: BTreeMap<u32, Reason>,
    diagrams: Diagrams,
    diagram: Id,
}

/// By variable, the least and the most that it is on any path to a node. One that is missing can be anything.
type Bounds = BTreeMap<Variable, (u32, u32)>;

fn bounds_of_leaves(diagrams: &Diagrams, root: Id) -> BTreeMap<Id, Bounds> {
    let mut due = BTreeMap::from([(root, Bounds::new())]);
    while let Some((Id::Node(number), bounds)) =
        due.last_entry().filter(|it| *it.key() >= Id::Node(0)).map(|it| it.remove_entry())
    {
        let node = diagrams.node(number);
        for (place, (least, to)) in node.edges.iter().enumerate() {
            let own = (*least, node.edges.get(place + 1).map_or(u32::MAX, |next| next.0 - 1));
            let known =
                due.entry(*to).or_insert_with(|| bounds.clone().into_iter().chain([(node.variable, own)]).collect());
            known.retain(|variable, old| {
                let new = if *variable == node.variable { Some(&own) } else { bounds.get(variable) };
                new.inspect(|new| *old = (old.0.min(new.0), old.1.max(new.1))).is_some()
            });
        }
    }
    due
}

impl Reason {
    fn new(rule: String, bounds: &Bounds, setting: &Setting) -> Self {
        let only = |variable| {
            let (least, most) = bounds.get(&variable)?;
            let is_alone = least == most || *least as usize + 1 == setting.interfaces.len();
            Some(setting.interfaces.get(*least as usize).filter(|_| is_alone)?.index)
        };
        let prefix = |side, version| {
            let of_word =
                |word| bounds.get(&Variable::Address { side, version, word }).copied().unwrap_or((0, u32::MAX));
            let join = |(a, b), (least, most): (u32, u32)| (a << 32 | u128::from(least), b << 32 | u128::from(most));
            let (least, most): (u128, u128) = (0..4).map(of_word).fold((0, 0), join);
            let address = setting.family.address(&least.to_be_bytes());
            let length = ((least ^ most).leading_zeros() as u8).min(IpNet::from(address).max_prefix_len());
            IpNet::new_assert(address, length).trunc()
        };
        let narrower = |side| std::cmp::max_by_key(prefix(side, 0), prefix(side, 1), IpNet::prefix_len);
        Self { rule, ingress: only(Variable::Ingress), egress: only(Variable::Egress), prefixes: [0, 1].map(narrower) }
    }
}

/// Turns nodes with many edges into branches with two.
struct Writer<'a> {
    diagrams: &'a Diagrams,
    is_ipv6: bool,
    branches: Vec<Branch>,
    written: FxHashMap<Id, u32>,
}

impl Writer<'_> {
    fn node(&mut self, id: Id) -> u32 {
        let number = match id {
            Id::Leaf(leaf) => return leaf,
            _ if let Some(written) = self.written.get(&id) => return *written,
            Id::Node(number) => number,
        };
        let node = self.diagrams.node(number);
        let written = self.edges(node.variable, &node.edges);
        self.written.insert(id, written);
        written
    }

    fn edges(&mut self, variable: Variable, edges: &[(u32, Id)]) -> u32 {
        let (lower, upper) = edges.split_at(edges.len() / 2);
        if lower.is_empty() {
            return self.node(upper[0].1);
        }
        let (next, (word, shift, bits)) =
            ([lower, upper].map(|it| self.edges(variable, it)), variable.place(self.is_ipv6));
        self.branches.push(Branch { word: word as u16, shift: shift as u16, least: upper[0].0 << (32 - bits), next });
        self.branches.len() as u32 - 1
    }
}

/// If the ruleset is stateful, a proof for transit is about the packets of established TCP and UDP flows, and otherwise about all.
pub fn prove(ruleset: &Ruleset<'_>, setting: &Setting) -> Result<Proof, TooLarge> {
    let stateful_chain = ruleset.stateful_chain().map(|chain| chain.name.clone());
    let is_for_flows = stateful_chain.is_some() && setting.way == Way::Transit;
    let (mut walk, mut diagrams) = (Walk::new(ruleset, setting, is_for_flows), Diagrams::default());
    let walked = walk.all()?;
    let diagram = diagrams.adopt(&walk.diagrams, walked, &mut FxHashMap::default())?;
    let reason = |(id, bounds): (Id, Bounds)| match id {
        Id::Leaf(leaf) if leaf != ACCEPTS => Some((leaf, Reason::new(walk.reason(leaf), &bounds, setting))),
        _ => None,
    };
    let reasons = bounds_of_leaves(&diagrams, diagram).into_iter().filter_map(reason).collect();
    let bare = walk.diagrams.map(walked, |leaf| if leaf == ACCEPTS { NODE_FAST } else { NODE_SLOW })?;
    let (is_ipv6, branches) = (setting.family == Family::Ipv6, vec![Branch::default(); 2]);
    let mut writer = Writer { diagrams: &walk.diagrams, is_ipv6, branches, written: FxHashMap::default() };
    Ok(Proof {
        family: setting.family,
        stateful_chain,
        interfaces: setting.interfaces.iter().map(|it| it.index).collect(),
        root: writer.node(bare),
        branches: writer.branches,
        needs_way_back: walk.needs_way_back,
        skips_counters: walk.skips_counters,
        reasons,
        diagrams,
        diagram,
    })
}

impl Proof {
    pub fn passage(&self) -> Passage {
        match (&self.stateful_chain, self.root) {
            (_, NODE_SLOW) => Passage::Kernel,
            (Some(_), _) => Passage::Flows,
            (None, NODE_FAST) if !self.needs_way_back => Passage::Free,
            (None, _) => Passage::Packets,
        }
    }

    pub fn reasons(&self) -> impl ExactSizeIterator<Item = &Reason> {
        self.reasons.values()
    }

    /// The rule that keeps a packet slow. Without the place of its egress, one that does for some egress.
    pub fn objection(&self, facts: &Facts, egress: Option<u16>) -> Option<&str> {
        self.objection_between([facts; 2], egress)
    }

    /// The same for any packet each of whose facts lies between those of the first and those of the last.
    pub fn objection_between(&self, ends: [&Facts; 2], egress: Option<u16>) -> Option<&str> {
        let (mut due, mut seen) = (vec![self.diagram], FxHashSet::default());
        while let Some(id) = due.pop() {
            let node = match id {
                Id::Leaf(ACCEPTS) => continue,
                Id::Leaf(leaf) => return self.reasons.get(&leaf).map(|reason| &*reason.rule),
                Id::Node(number) => self.diagrams.node(number),
            };
            let (word, shift, bits) = node.variable.place(self.family == Family::Ipv6);
            let edge = |facts: &Facts| {
                let value = facts.words.get(word).map(|it| u32::from_be(*it) << shift >> (32 - bits));
                value.or(egress.map(u32::from)).map(|value| node.edges.partition_point(|edge| edge.0 <= value) - 1)
            };
            let edges = &node.edges[edge(ends[0]).unwrap_or(0)..=edge(ends[1]).unwrap_or(node.edges.len() - 1)];
            due.extend(edges.iter().map(|edge| edge.1).filter(|to| seen.insert(*to)));
        }
        None
    }
}
