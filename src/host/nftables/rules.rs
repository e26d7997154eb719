//! A rule of nftables, built from its conditions and its verdict.

use super::messages::{
    Field, NESTED, NEW_RULE, RULE_CHAIN, RULE_COMMENT, RULE_EXPRESSIONS, Way, attributes, message, name_as_number,
    text, value,
};
use crate::config::Police;
use crate::filter::{BURST_TICKS, LINE_TICKS, TICKS_A_SECOND};
use crate::host::netlink::{self, Request};
use crate::net::IfIndex;

const REGISTER: [u8; 4] = 1u32.to_be_bytes();
const PRIORITY: u32 = libc::NFT_META_PRIORITY as u32;

/// How the route to a packet's source is looked up.
#[derive(Clone, Copy)]
pub enum Lookup {
    Anywhere,
    /// Only one that leaves by the ingress counts.
    ByIngress,
    ByIngressAndMark,
}

#[derive(Clone, Copy)]
pub enum Verdict<'a> {
    Drop,
    Return,
    Jump(&'a str),
    GoTo(&'a str),
    /// Changes the major number of the packet's priority, and goes on with the next rule.
    SetMajor(u16),
    /// Sends the start of the packet to a group of nflog with a note, and goes on too.
    Log(u16, &'a str),
}

/// What a `fib` expression gives, and its flags.
mod fib {
    pub const EGRESS: u32 = 1;
    pub const EGRESS_NAME: u32 = 2;
    pub const ADDRESS_TYPE: u32 = 3;
    pub const SOURCE: u32 = 1;
    pub const DESTINATION: u32 = 2;
    pub const BY_MARK: u32 = 4;
    pub const BY_INGRESS: u32 = 8;
}

/// The conditions of a rule so far.
#[derive(Clone, Default)]
pub struct Conditions(Vec<u8>);

impl Conditions {
    fn then(mut self, name: &str, data: &[(u16, &[u8])]) -> Self {
        let expression = attributes(&[(1, &text(name)), (2 | NESTED, &attributes(data))]);
        netlink::append_attribute(&mut self.0, 1 | NESTED, &expression);
        self
    }

    fn load(self, field: Field) -> Self {
        let (name, numbers) = match field {
            Field::Family => ("meta", vec![(2, libc::NFT_META_NFPROTO as u32)]),
            Field::Protocol => ("meta", vec![(2, libc::NFT_META_L4PROTO as u32)]),
            Field::Name(way) => ("meta", vec![(2, way.keys()[1])]),
            Field::Network(at, length) => ("payload", vec![(2, 1), (3, at), (4, length as u32)]),
            Field::Transport(at, length) => ("payload", vec![(2, 2), (3, at), (4, length as u32)]),
            Field::Icmp(at, _) => return self.load(Field::Transport(at, 1)),
            Field::Ipv6Fragment => ("exthdr", vec![(3, 2), (4, 2)]),
        };
        let numbers = Vec::from_iter(numbers.into_iter().map(|(kind, number)| (kind, number.to_be_bytes())));
        let mut data = Vec::from_iter(numbers.iter().map(|(kind, number)| (*kind, &number[..])));
        data.push((1, &REGISTER));
        data.extend((field == Field::Ipv6Fragment).then_some((2, &[libc::IPPROTO_FRAGMENT as u8][..])));
        self.then(name, &data)
    }

    fn compare(self, operation: i32, bytes: &[u8]) -> Self {
        self.then("cmp", &[(1, &REGISTER), (2, &operation.to_be_bytes()), (3 | NESTED, &value(bytes))])
    }

    /// The field can be read.
    pub fn has(self, field: Field) -> Self {
        self.load(field).compare(libc::NFT_CMP_GTE, &field.bytes(0))
    }

    /// The field is within this range, or else outside it.
    pub fn range(self, field: Field, (first, last): (u128, u128), is_within: bool) -> Self {
        let (loaded, operation) = (self.load(field), i32::from(!is_within));
        if first == last {
            return loaded.compare(operation, &field.bytes(first));
        }
        let [first, last] = [first, last].map(|number| value(&field.bytes(number)));
        loaded
            .then("range", &[(1, &REGISTER), (2, &operation.to_be_bytes()), (3 | NESTED, &first), (4 | NESTED, &last)])
    }

    pub fn is(self, field: Field, number: u8) -> Self {
        self.range(field, (number.into(), number.into()), true)
    }

    /// The field has just these bits under the mask, or else any others.
    pub fn masked(self, field: Field, mask: u16, bits: u16, is_equal: bool) -> Self {
        self.load_under(field, mask.into()).compare((!is_equal).into(), &field.bytes(bits.into()))
    }

    fn load_under(self, field: Field, mask: u128) -> Self {
        let [mask, none] = [mask, 0].map(|number| value(&field.bytes(number)));
        let length = (field.length() as u32).to_be_bytes();
        let data = [(1, &REGISTER[..]), (2, &REGISTER), (3, &length), (4 | NESTED, &mask), (5 | NESTED, &none)];
        self.load(field).then("bitwise", &data)
    }

    /// The first so many bits of the field, followed by zeros, are in a set.
    pub fn start_in_set(self, field: Field, bits: u8, name: &str) -> Self {
        let mask = field.most() ^ field.most().checked_shr(bits.into()).unwrap_or(0);
        self.load_under(field, mask).then("lookup", &[(1, &text(name)), (2, &REGISTER)])
    }

    pub fn in_set(self, field: Field, name: &str) -> Self {
        self.load(field).then("lookup", &[(1, &text(name)), (2, &REGISTER)])
    }

    pub fn not_in_set(self, field: Field, name: &str) -> Self {
        let inverted = libc::NFT_LOOKUP_F_INV.to_be_bytes();
        self.load(field).then("lookup", &[(1, &text(name)), (2, &REGISTER), (5, &inverted)])
    }

    fn meta(self, key: u32) -> Self {
        self.then("meta", &[(2, &key.to_be_bytes()), (1, &REGISTER)])
    }

    /// Of a word that has been loaded, keeps the bits of `mask` and then flips those of `flip`.
    fn bitwise(self, mask: u32, flip: u32) -> Self {
        let [mask, flip] = [mask, flip].map(|number| value(&number.to_ne_bytes()));
        let length = 4u32.to_be_bytes();
        self.then("bitwise", &[(1, &REGISTER), (2, &REGISTER), (3, &length), (4 | NESTED, &mask), (5 | NESTED, &flip)])
    }

    /// `nft` would print a plain index as the interface's name, so this compares it with a high bit flipped.
    pub fn has_index(self, way: Way, index: IfIndex) -> Self {
        const FLIPPED: u32 = 1 << 30;
        self.meta(way.keys()[0])
            .bitwise(u32::MAX, FLIPPED)
            .compare(libc::NFT_CMP_EQ, &(index.0 ^ FLIPPED).to_ne_bytes())
    }

    /// That of its priority, as in tc's `1:10`.
    pub fn has_major(self, major: u16) -> Self {
        self.meta(PRIORITY).bitwise(0xffff << 16, 0).compare(libc::NFT_CMP_EQ, &(u32::from(major) << 16).to_ne_bytes())
    }

    pub fn name_starts_with(self, way: Way, start: &str) -> Self {
        match start {
            "" => self.meta(way.keys()[0]).compare(libc::NFT_CMP_NEQ, &[0; 4]),
            _ => self.load(Field::Name(way)).compare(libc::NFT_CMP_EQ, start.as_bytes()),
        }
    }

    /// Such as `macvlan`.
    pub fn on_kind(self, way: Way, kind: &str) -> Self {
        self.meta(way.keys()[2]).compare(libc::NFT_CMP_EQ, &name_as_number(kind).to_be_bytes())
    }

    pub fn not_decrypted(self) -> Self {
        const SECPATH: u32 = 25;
        self.meta(SECPATH).compare(libc::NFT_CMP_EQ, &[0])
    }

    fn fib(self, result: u32, flags: u32) -> Self {
        self.then("fib", &[(1, &REGISTER), (2, &result.to_be_bytes()), (3, &flags.to_be_bytes())])
    }

    pub fn has_no_way_back(self, lookup: Lookup) -> Self {
        let flags = match lookup {
            Lookup::Anywhere => 0,
            Lookup::ByIngress => fib::BY_INGRESS,
            Lookup::ByIngressAndMark => fib::BY_INGRESS | fib::BY_MARK,
        };
        self.fib(fib::EGRESS, fib::SOURCE | flags).compare(libc::NFT_CMP_EQ, &[0; 4])
    }

    /// The route to its source does not leave by this interface.
    pub fn way_back_is_not(self, name: &str) -> Self {
        self.fib(fib::EGRESS_NAME, fib::SOURCE).compare(libc::NFT_CMP_NEQ, &name_as_number(name).to_be_bytes())
    }

    /// Before routing: it is neither for its ingress nor for a group.
    pub fn in_transit(self) -> Self {
        let is_not = |all: Self, kind: u8| {
            let kind = u32::from(kind).to_ne_bytes();
            all.fib(fib::ADDRESS_TYPE, fib::DESTINATION | fib::BY_INGRESS).compare(libc::NFT_CMP_NEQ, &kind)
        };
        [libc::RTN_LOCAL, libc::RTN_BROADCAST, libc::RTN_ANYCAST, libc::RTN_MULTICAST].into_iter().fold(self, is_not)
    }

    /// `rate` and `burst` are in packets, or else in bytes.
    fn limit(self, (rate, burst): (u64, u32), is_in_bytes: bool, is_beyond: bool) -> Self {
        let [burst, kind, flags] = [burst, is_in_bytes.into(), is_beyond.into()].map(u32::to_be_bytes);
        self.then("limit", &[(1, &rate.to_be_bytes()), (2, &1u64.to_be_bytes()), (3, &burst), (4, &kind), (5, &flags)])
    }

    pub fn within_log_rate(self) -> Self {
        let lines = TICKS_A_SECOND / LINE_TICKS;
        self.limit((lines, lines as u32), false, false)
    }

    /// A limit in bytes always holds a second's worth, and never passes a packet that is longer than it holds (`nft_limit_init`).
    pub fn beyond(self, police: Police) -> Self {
        match police {
            Police::Packets(rate) => {
                self.limit((rate.into(), rate.div_ceil((TICKS_A_SECOND / BURST_TICKS) as u32)), false, true)
            }
            Police::Kilobits(rate) => {
                let bytes = u64::from(rate) * 125;
                self.limit((bytes, u64::from(u16::MAX).saturating_sub(bytes) as u32), true, true)
            }
        }
    }

    fn decide(self, code: i32, target: Option<&str>) -> Self {
        let mut verdict = attributes(&[(1, &code.to_be_bytes())]);
        verdict.extend(target.map(|chain| attributes(&[(2, &text(chain))])).unwrap_or_default());
        self.then("immediate", &[(1, &[0; 4]), (2 | NESTED, &attributes(&[(2 | NESTED, &verdict)]))])
    }

    /// A rule with a comment also counts its packets.
    pub fn rule(self, table: &str, chain: &str, verdict: Verdict<'_>, comment: Option<&str>) -> Request {
        let counted = if comment.is_some() { self.then("counter", &[]) } else { self };
        let all = match verdict {
            Verdict::Drop => counted.decide(libc::NF_DROP, None),
            Verdict::Return => counted.decide(libc::NFT_RETURN, None),
            Verdict::Jump(chain) => counted.decide(libc::NFT_JUMP, Some(chain)),
            Verdict::GoTo(chain) => counted.decide(libc::NFT_GOTO, Some(chain)),
            Verdict::Log(group, note) => {
                let (kept, gathered) = (128u32.to_be_bytes(), 1u16.to_be_bytes());
                counted.then("log", &[(1, &group.to_be_bytes()), (2, &text(note)), (3, &kept), (4, &gathered)])
            }
            Verdict::SetMajor(major) => counted
                .meta(PRIORITY)
                .bitwise(0xffff, u32::from(major) << 16)
                .then("meta", &[(2, &PRIORITY.to_be_bytes()), (3, &REGISTER)]),
        };
        let rule = message(NEW_RULE, netlink::CREATE | netlink::APPEND, table).with(RULE_CHAIN, &text(chain));
        let note = comment.map(|comment| [&[0, comment.len() as u8 + 1][..], &text(comment)].concat());
        note.iter().fold(rule.with(RULE_EXPRESSIONS | NESTED, &all.0), |rule, note| rule.with(RULE_COMMENT, note))
    }
}
