//! The netlink messages of nftables, as `linux/netfilter/nf_tables.h` lays them out. Their numbers are big-endian.

use crate::host::netlink::{self, Request};

pub const NEW_TABLE: u16 = 0;
pub const GET_TABLE: u16 = 1;
pub const DELETE_TABLE: u16 = 2;
pub const NEW_CHAIN: u16 = 3;
pub const GET_CHAIN: u16 = 4;
pub const DELETE_CHAIN: u16 = 5;
pub const NEW_RULE: u16 = 6;
pub const GET_RULE: u16 = 7;
pub const DELETE_RULE: u16 = 8;
const NEW_SET: u16 = 9;
pub const GET_SET: u16 = 10;
pub const DELETE_SET: u16 = 11;
const NEW_ELEMENTS: u16 = 12;

/// The first attribute of every message names its table.
pub const TABLE: u16 = 1;
pub const TABLE_FLAGS: u16 = 2;
pub const CHAIN_NAME: u16 = 3;
pub const RULE_CHAIN: u16 = 2;
pub const RULE_EXPRESSIONS: u16 = 4;
pub const RULE_COMMENT: u16 = 7;
pub const SET_NAME: u16 = 2;
pub const SET_FLAGS: u16 = 3;
pub const ANONYMOUS: u32 = 1;
const CONSTANT: u32 = 2;
const INTERVALS: u32 = 4;
const NESTED: u16 = libc::NLA_F_NESTED as u16;
const REGISTER: [u8; 4] = 1u32.to_be_bytes();
/// So that their attribute stays within 64 KiB.
const ELEMENTS_IN_A_MESSAGE: usize = 1024;

pub fn text(name: &str) -> Vec<u8> {
    [name.as_bytes(), &[0]].concat()
}

fn attributes(list: &[(u16, &[u8])]) -> Vec<u8> {
    let mut bytes = Vec::new();
    list.iter().for_each(|(kind, value)| netlink::append_attribute(&mut bytes, *kind, value));
    bytes
}

fn value(bytes: &[u8]) -> Vec<u8> {
    attributes(&[(1, bytes)])
}

pub fn message(kind: u16, flags: u16, table: &str) -> Request {
    Request::new((libc::NFNL_SUBSYS_NFTABLES as u16) << 8 | kind, flags, &[&[libc::NFPROTO_INET as u8, 0, 0, 0]])
        .with(TABLE, &text(table))
}

/// The kernel applies all of these or none.
pub fn transaction(mut requests: Vec<Request>) -> Vec<Request> {
    let edge = |kind: i32| Request::new(kind as u16, 0, &[&[0, 0, 0, libc::NFNL_SUBSYS_NFTABLES as u8]]);
    requests.insert(0, edge(libc::NFNL_MSG_BATCH_BEGIN));
    requests.push(edge(libc::NFNL_MSG_BATCH_END));
    requests
}

/// On the forward hook, and accepting what no rule drops.
pub fn base_chain(table: &str, name: &str) -> Request {
    let hook = attributes(&[(1, &libc::NF_INET_FORWARD.to_be_bytes()), (2, &[0; 4])]);
    chain(table, name).with(4 | NESTED, &hook).with(5, &libc::NF_ACCEPT.to_be_bytes()).with(7, &text("filter"))
}

pub fn chain(table: &str, name: &str) -> Request {
    message(NEW_CHAIN, netlink::CREATE, table).with(CHAIN_NAME, &text(name))
}

/// What a rule can read of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    Family,
    /// After any IPv6 extension headers. It cannot be read if they are cut short.
    Protocol,
    /// One of the `NFT_META_` keys that give an interface's name.
    Name(u32),
    /// By offset and length. A field that is not there matches nothing.
    Network(u32, usize),
    Transport(u32, usize),
    /// The type (at 0) or the code (at 1) of ICMP, or of ICMPv6 if that is true.
    Icmp(u32, bool),
    /// The offset and the flags in IPv6's fragment header.
    Ipv6Fragment,
}

impl Field {
    pub fn length(self) -> usize {
        match self {
            Self::Family | Self::Protocol | Self::Icmp(..) => 1,
            Self::Name(_) => libc::IFNAMSIZ,
            Self::Network(_, length) | Self::Transport(_, length) => length,
            Self::Ipv6Fragment => 2,
        }
    }

    fn bytes(self, number: u128) -> Vec<u8> {
        number.to_be_bytes()[16 - self.length()..].to_vec()
    }

    pub fn most(self) -> u128 {
        u128::MAX >> (128 - 8 * self.length())
    }

    /// The type by which `nft list` prints a set of it. A saved ruleset loads only if that is the field's own.
    pub fn printed_as(self) -> u32 {
        match (self, self.length()) {
            (Self::Name(_), _) => 41,
            (Self::Icmp(0, is_ipv6), _) => [14, 29][usize::from(is_ipv6)],
            (Self::Icmp(_, is_ipv6), _) => [32, 33][usize::from(is_ipv6)],
            (_, 1) => 12,
            (_, 2) => 13,
            (_, 4) => 7,
            _ => 8,
        }
    }
}

/// A set of ranges, or of names if that is its field. `id` is unique in its transaction.
pub fn set(table: &str, name: &str, id: u32, field: Field, ranges: &[(u128, u128)]) -> Vec<Request> {
    let is_of_names = matches!(field, Field::Name(_));
    let flags = if is_of_names { CONSTANT } else { CONSTANT | INTERVALS };
    // A note for `nft list` of the keys' byte order.
    let byte_order = [&[0, 4][..], &(if is_of_names { 1u32 } else { 2 }).to_ne_bytes()].concat();
    let numbers = [(SET_FLAGS, flags), (4, field.printed_as()), (5, field.length() as u32), (10, id)];
    let new = message(NEW_SET, netlink::CREATE, table).with(SET_NAME, &text(name)).with(13, &byte_order);
    let new = numbers.into_iter().fold(new, |new, (kind, number)| new.with(kind, &number.to_be_bytes()));
    let elements = |ranges: &[(u128, u128)]| {
        let mut list = Vec::new();
        for (first, last) in ranges {
            let end = (!is_of_names && *last < field.most()).then(|| (last + 1, 1u32));
            for (key, flags) in [(*first, 0)].into_iter().chain(end) {
                let element = attributes(&[(1 | NESTED, &value(&field.bytes(key))), (3, &flags.to_be_bytes())]);
                netlink::append_attribute(&mut list, 1 | NESTED, &element);
            }
        }
        message(NEW_ELEMENTS, netlink::CREATE, table).with(SET_NAME, &text(name)).with(3 | NESTED, &list)
    };
    [new].into_iter().chain(ranges.chunks(ELEMENTS_IN_A_MESSAGE / 2).map(elements)).collect()
}

#[derive(Clone, Copy)]
pub enum Verdict<'a> {
    Drop,
    Return,
    Jump(&'a str),
    GoTo(&'a str),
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
            Field::Name(key) => ("meta", vec![(2, key)]),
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
        let [mask, none] = [mask, 0].map(|number| value(&field.bytes(number.into())));
        let length = (field.length() as u32).to_be_bytes();
        let data = [(1, &REGISTER[..]), (2, &REGISTER), (3, &length), (4 | NESTED, &mask), (5 | NESTED, &none)];
        self.load(field).then("bitwise", &data).compare((!is_equal).into(), &field.bytes(bits.into()))
    }

    pub fn in_set(self, field: Field, name: &str) -> Self {
        self.load(field).then("lookup", &[(1, &text(name)), (2, &REGISTER)])
    }

    /// A rule with a comment also counts its packets.
    pub fn rule(self, table: &str, chain: &str, verdict: Verdict<'_>, comment: Option<&str>) -> Request {
        let (code, target) = match verdict {
            Verdict::Drop => (libc::NF_DROP, None),
            Verdict::Return => (libc::NFT_RETURN, None),
            Verdict::Jump(chain) => (libc::NFT_JUMP, Some(chain)),
            Verdict::GoTo(chain) => (libc::NFT_GOTO, Some(chain)),
        };
        let mut verdict = attributes(&[(1, &code.to_be_bytes())]);
        verdict.extend(target.map(|chain| attributes(&[(2, &text(chain))])).unwrap_or_default());
        let counted = if comment.is_some() { self.then("counter", &[]) } else { self };
        let all = counted.then("immediate", &[(1, &[0; 4]), (2 | NESTED, &attributes(&[(2 | NESTED, &verdict)]))]);
        let rule = message(NEW_RULE, netlink::CREATE | netlink::APPEND, table).with(RULE_CHAIN, &text(chain));
        let note = comment.map(|comment| [&[0, comment.len() as u8 + 1][..], &text(comment)].concat());
        note.iter().fold(rule.with(RULE_EXPRESSIONS | NESTED, &all.0), |rule, note| rule.with(RULE_COMMENT, note))
    }
}
