//! What each field of a packet holds at a place on its way through the kernel.

use super::diagram::{Diagrams, Id, TooLarge, Variable};
use super::facts::OPAQUE;
use super::ruleset::{Base, Field, Hook, Way, number};
use super::values::{Cases, MAYBE, NO, Source, Value, YES};
use crate::net::{Family, IfIndex};
use rustc_hash::FxHashMap;
use smallvec::smallvec;
use std::net::IpAddr;

/// The priorities at which the kernel finds a packet's connection, and translates its destination and its source.
const TRACKING: i32 = -200;
const DESTINATION_NAT: i32 = -100;
const SOURCE_NAT: i32 = 100;
const TCP: u32 = 6;
const UDP: u32 = 17;
/// The bits of `ct state established` and `ct state new`.
const ESTABLISHED: u32 = 2;
const NEW: u32 = 8;
/// ACK, with any of PSH, ECE and CWR.
const FLAGS_OF_FLOWS: [u8; 8] = [0x10, 0x18, 0x50, 0x58, 0x90, 0x98, 0xd0, 0xd8];

#[derive(Clone, Debug, PartialEq)]
pub struct Interface {
    pub index: IfIndex,
    /// As the kernel has it.
    pub name: Vec<u8>,
    /// A packet can come in by it with a mark.
    pub receives_marks: bool,
    /// The fast path's check of sources also takes a way back by another interface, as on a macvlan.
    pub shares_link: bool,
    /// The source that a masquerade is sure to give. Only a proof about outer packets needs it.
    pub address: Option<IpAddr>,
}

/// All that a proof depends on beside the ruleset.
#[derive(Clone, Debug, PartialEq)]
pub struct Setting {
    pub family: Family,
    pub way: Way,
    /// Those that the fast path serves.
    pub interfaces: Vec<Interface>,
    /// Whether anything beside the ruleset goes by a packet's mark.
    pub reads_marks: bool,
    pub skips_counters: bool,
}

/// What the rules of a base chain see of a packet.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct View {
    /// Of the source and of the destination. `None` where the chain may come before the translation or after it.
    versions: [Option<u8>; 2],
    has_connection: bool,
    has_egress: bool,
}

impl View {
    pub fn of(Base { hook, priority, .. }: Base, way: Way, is_for_flows: bool) -> Self {
        let version = |nat: (Hook, i32)| match (hook, priority).cmp(&nat) {
            _ if !is_for_flows => Some(0),
            std::cmp::Ordering::Equal => None,
            order => Some(order.is_gt().into()),
        };
        Self {
            versions: [(Hook::Postrouting, SOURCE_NAT), (Hook::Prerouting, DESTINATION_NAT)].map(version),
            has_connection: (is_for_flows || way != Way::Transit)
                && (priority > TRACKING || !matches!(hook, Hook::Prerouting | Hook::Output)),
            has_egress: hook > Hook::Input,
        }
    }
}

pub struct Fields<'a> {
    pub setting: &'a Setting,
    /// The packets are those of established TCP and UDP flows, and not all.
    is_for_flows: bool,
    /// Some rule may have given the packet a mark.
    may_be_marked: bool,
    known: FxHashMap<(Field, usize, View), Value>,
}

fn word(value: u32) -> u128 {
    number(&value.to_ne_bytes())
}

impl<'a> Fields<'a> {
    pub fn new(setting: &'a Setting, is_for_flows: bool, may_be_marked: bool) -> Self {
        Self { setting, is_for_flows, may_be_marked, known: FxHashMap::default() }
    }

    /// The condition that a packet has its whole transport header right after a plain IP header.
    pub fn is_plain(&self, diagrams: &mut Diagrams, otherwise: Id) -> Result<Id, TooLarge> {
        if self.is_for_flows { Ok(YES) } else { diagrams.make(Variable::Kind, [(0, YES), (OPAQUE, otherwise)]) }
    }

    /// `of` takes the protocol in the IP header, and whether the packet is opaque.
    fn by_kind(&self, of: impl Fn(u8, bool) -> Vec<u128>) -> Source {
        let case = |(least, kind): (u32, u32)| (least, of(kind as u8, kind >= OPAQUE).into());
        let cases: Cases = match self.is_for_flows {
            true => [(0, TCP), (UDP, UDP)].map(case).into(),
            false => (0..2 * OPAQUE).map(|kind| case((kind, kind))).collect(),
        };
        Source::Cases(Variable::Kind, cases.into())
    }

    fn by_interface(&self, is_egress: bool, of: impl Fn(&Interface) -> Option<u128>) -> Source {
        let cases = (0..).zip(&self.setting.interfaces).map(|(place, it)| (place, of(it).into_iter().collect()));
        Source::Cases(if is_egress { Variable::Egress } else { Variable::Ingress }, Cases::from_iter(cases).into())
    }

    /// `parts` follow each other from the offset `start` on, each with its side and its width in bytes.
    fn in_header(start: usize, parts: &[(Option<Variable>, usize)], offset: usize, length: usize) -> Source {
        let (mut at, mut read) = (start, Vec::new());
        for (variable, bytes) in parts {
            match variable {
                _ if at < offset || at >= offset + length => {}
                Some(variable) if at == offset || !read.is_empty() => read.push((*variable, 8 * *bytes as u32)),
                _ => return Source::Unknown,
            }
            at += bytes;
        }
        if read.is_empty() || offset + length > at { Source::Unknown } else { Source::Header(read) }
    }

    fn network(&self, view: View, offset: usize, length: usize) -> Source {
        let is_ipv6 = self.setting.family == Family::Ipv6;
        let (start, words) = if is_ipv6 { (8, 4) } else { (12, 1) };
        let address = |side: u8| {
            let variable =
                move |word| Some(Variable::Address { side, version: view.versions[usize::from(side)]?, word });
            (0..words).map(move |word| (variable(word), 4))
        };
        match (is_ipv6, offset, length) {
            (false, 9, 1) | (true, 6, 1) => self.by_kind(|protocol, _| vec![number(&[protocol])]),
            // A whole datagram can still have the two highest flags.
            (false, 6, 2) => self.by_kind(|_, is_opaque| {
                [0, 0x40, 0x80, 0xc0].into_iter().filter(|_| !is_opaque).map(|flags| number(&[flags])).collect()
            }),
            _ => Self::in_header(start, &Vec::from_iter(address(0).chain(address(1))), offset, length),
        }
    }

    fn transport(&self, diagrams: &mut Diagrams, view: View, offset: usize, length: usize) -> Result<Value, TooLarge> {
        const TCP_FLAGS: (usize, usize) = (13, 1);
        if (offset, length) != TCP_FLAGS {
            let port = |side: u8| (view.versions[usize::from(side)].map(|version| Variable::Port { side, version }), 2);
            let ports = Value::new(Self::in_header(0, &[port(0), port(1)], offset, length), length);
            return Ok(Value { holds_for: self.is_plain(diagrams, NO)?, ..ports });
        }
        if self.is_for_flows {
            let flags = Value::one_of(FLAGS_OF_FLOWS.map(|flags| number(&[flags])), length);
            return Ok(Value { holds_for: diagrams.make(Variable::Kind, [(0, YES), (UDP, NO)])?, ..flags });
        }
        let cases = Cases::from_iter((0..=u8::MAX).map(|flags| (flags.into(), smallvec![number(&[flags])])));
        let flags = Value::new(Source::Cases(Variable::TcpFlags, cases.into()), length);
        Ok(Value { holds_for: diagrams.make(Variable::Kind, [(0, NO), (TCP, YES), (TCP + 1, NO)])?, ..flags })
    }

    fn work_out(&self, diagrams: &mut Diagrams, view: View, field: Field, length: usize) -> Result<Value, TooLarge> {
        let is_ipv6 = self.setting.family == Family::Ipv6;
        let constant = |number| Value::one_of([number], length).source;
        let source = match field {
            Field::Transport(offset) => return self.transport(diagrams, view, offset as usize, length),
            Field::Network(offset) => self.network(view, offset as usize, length),
            Field::Family => constant(number(&[if is_ipv6 { 10 } else { 2 }])),
            Field::EtherType => constant(number(if is_ipv6 { &[0x86, 0xdd] } else { &[0x08, 0x00] })),
            Field::Protocol => self.by_kind(|protocol, is_opaque| {
                Vec::from_iter((!(is_ipv6 && is_opaque)).then_some(number(&[protocol])))
            }),
            Field::HasExtension => self.by_kind(|_, is_opaque| Vec::from_iter((is_ipv6 && !is_opaque).then_some(0))),
            Field::Index(false) | Field::Name(false) | Field::Mark | Field::WayBack | Field::HasWayBack
                if matches!(self.setting.way, Way::Out { .. }) =>
            {
                Source::Unknown
            }
            Field::Index(true) | Field::Name(true) if !view.has_egress => Source::Unknown,
            Field::Index(is_egress) => self.by_interface(is_egress, |it| Some(word(it.index.0))),
            Field::Name(is_egress) => self.by_interface(is_egress, |it| Some(number(&it.name))),
            Field::Mark if !self.may_be_marked => self.by_interface(false, |it| (!it.receives_marks).then_some(0)),
            Field::ConnectionState if view.has_connection => {
                constant(word(if self.setting.way.is_new() { NEW } else { ESTABLISHED }))
            }
            Field::ConnectionMark if view.has_connection => Source::Mark,
            Field::WayBack | Field::HasWayBack if view.versions[0] == Some(0) => self.by_interface(false, |it| {
                (!it.shares_link).then(|| word(if field == Field::WayBack { it.index.0 } else { 1 }))
            }),
            Field::Constant(number) => constant(number),
            _ => Source::Unknown,
        };
        Ok(Value::new(source, length))
    }

    /// The value, and the condition that reading it does not fail.
    pub fn read(
        &mut self,
        diagrams: &mut Diagrams,
        view: View,
        field: Field,
        length: usize,
    ) -> Result<(Value, Id), TooLarge> {
        let value = match self.known.get(&(field, length, view)) {
            Some(value) => value.clone(),
            None => self.work_out(diagrams, view, field, length)?,
        };
        self.known.insert((field, length, view), value.clone());
        let succeeds = match (&value.source, field) {
            (Source::Unknown, _) => MAYBE,
            (_, Field::Protocol) if self.setting.family == Family::Ipv6 => self.is_plain(diagrams, MAYBE)?,
            _ => diagrams.map(value.holds_for, |results| results | 1)?,
        };
        Ok((value, succeeds))
    }
}
