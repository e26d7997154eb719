//! The netlink messages of nftables, as `linux/netfilter/nf_tables.h` lays them out. Their numbers are big-endian.

use crate::host::names;
use crate::host::netlink::{self, Attributes, Request};
use crate::net::Family;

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
pub const NEW_ELEMENTS: u16 = 12;
pub const GET_ELEMENTS: u16 = 13;
pub const DELETE_ELEMENTS: u16 = 14;

/// The first attribute of every message names its table.
pub const TABLE: u16 = 1;
pub const TABLE_FLAGS: u16 = 2;
/// Only the socket that has made such a table can change it, and it goes with that socket.
pub const OWNED: u32 = 2;
pub const CHAIN_NAME: u16 = 3;
const CHAIN_HOOK: u16 = 4;
pub const RULE_CHAIN: u16 = 2;
pub const RULE_EXPRESSIONS: u16 = 4;
pub const RULE_COMMENT: u16 = 7;
pub const SET_NAME: u16 = 2;
pub const SET_FLAGS: u16 = 3;
pub const ANONYMOUS: u32 = 1;
const INTERVALS: u32 = 4;
pub const TIMEOUTS: u32 = 0x10;
/// In a message about elements, and in each of those.
pub const ELEMENTS: u16 = 3;
pub const ELEMENT_KEY: u16 = 1;
pub const NESTED: u16 = libc::NLA_F_NESTED as u16;
/// So that their attribute stays within 64 KiB.
const ELEMENTS_IN_A_MESSAGE: usize = 1024;

pub fn text(name: &str) -> Vec<u8> {
    [name.as_bytes(), &[0]].concat()
}

pub fn attributes(list: &[(u16, &[u8])]) -> Vec<u8> {
    let mut bytes = Vec::new();
    list.iter().for_each(|(kind, value)| netlink::append_attribute(&mut bytes, *kind, value));
    bytes
}

pub fn value(bytes: &[u8]) -> Vec<u8> {
    attributes(&[(1, bytes)])
}

pub fn message(kind: u16, flags: u16, table: &str) -> Request {
    Request::new((libc::NFNL_SUBSYS_NFTABLES as u16) << 8 | kind, flags, &[&[libc::NFPROTO_INET as u8, 0, 0, 0]])
        .with(TABLE, &text(table))
}

pub fn transaction(mut requests: Vec<Request>) -> Vec<Request> {
    let edge = |kind: i32| Request::new(kind as u16, 0, &[&[0, 0, 0, libc::NFNL_SUBSYS_NFTABLES as u8]]);
    requests.insert(0, edge(libc::NFNL_MSG_BATCH_BEGIN));
    requests.push(edge(libc::NFNL_MSG_BATCH_END));
    requests
}

pub fn table(name: &str, flags: u32) -> Request {
    message(NEW_TABLE, netlink::CREATE, name).with(TABLE_FLAGS, &flags.to_be_bytes())
}

/// Where a base chain meets packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hook {
    pub number: i32,
    pub priority: i32,
}

impl Hook {
    pub fn of(chain: Attributes<'_>) -> Option<Self> {
        let number = |kind| chain.nested(CHAIN_HOOK).array(kind).map(i32::from_be_bytes);
        Some(Self { number: number(1)?, priority: number(2)? })
    }
}

/// It accepts what no rule drops.
pub fn base_chain(table: &str, name: &str, hook: Hook) -> Request {
    let hook = attributes(&[(1, &hook.number.to_be_bytes()), (2, &hook.priority.to_be_bytes())]);
    chain(table, name).with(CHAIN_HOOK | NESTED, &hook).with(5, &libc::NF_ACCEPT.to_be_bytes()).with(7, &text("filter"))
}

/// Deletes the rules of a chain.
pub fn flush(table: &str, chain: &str) -> Request {
    message(DELETE_RULE, 0, table).with(RULE_CHAIN, &text(chain))
}

pub fn chain(table: &str, name: &str) -> Request {
    message(NEW_CHAIN, netlink::CREATE, table).with(CHAIN_NAME, &text(name))
}

/// Which of a packet's interfaces is meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    In,
    /// The one that it came in by, where [`Self::In`] is that interface's VRF.
    Member,
    Out,
}

impl Way {
    /// The `NFT_META_` keys that give the interface's index, its name and its kind.
    pub fn keys(self) -> [u32; 3] {
        match self {
            Self::In => [4, 6, 26],
            Self::Member => [33, 34, 26],
            Self::Out => [5, 7, 27],
        }
    }
}

/// As [`Field::Name`] holds it.
pub fn name_as_number(name: &str) -> u128 {
    let mut bytes = names::kernel_name(name);
    bytes.resize(libc::IFNAMSIZ, 0);
    bytes.into_iter().fold(0, |number, byte| number << 8 | u128::from(byte))
}

/// What a rule can read of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    Family,
    /// After any IPv6 extension headers. It cannot be read if they are cut short.
    Protocol,
    /// That of an interface.
    Name(Way),
    /// By offset and length. A field that is not there matches nothing.
    Network(u32, usize),
    Transport(u32, usize),
    /// The type (at 0) or the code (at 1) of ICMP, or of ICMPv6 if that is true.
    Icmp(u32, bool),
    /// The offset and the flags in IPv6's fragment header.
    Ipv6Fragment,
}

impl Field {
    /// The source and the destination.
    pub const fn addresses(family: Family) -> [Self; 2] {
        match family {
            Family::Ipv4 => [Self::Network(12, 4), Self::Network(16, 4)],
            Family::Ipv6 => [Self::Network(8, 16), Self::Network(24, 16)],
        }
    }

    pub fn length(self) -> usize {
        match self {
            Self::Family | Self::Protocol | Self::Icmp(..) => 1,
            Self::Name(_) => libc::IFNAMSIZ,
            Self::Network(_, length) | Self::Transport(_, length) => length,
            Self::Ipv6Fragment => 2,
        }
    }

    pub fn bytes(self, number: u128) -> Vec<u8> {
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

/// `id` is unique in its transaction.
pub fn empty_set(table: &str, name: &str, id: u32, field: Field, flags: u32) -> Request {
    let is_of_names = matches!(field, Field::Name(_));
    // A note for `nft list` of the keys' byte order.
    let byte_order = [&[0, 4][..], &(if is_of_names { 1u32 } else { 2 }).to_ne_bytes()].concat();
    let numbers = [(SET_FLAGS, flags), (4, field.printed_as()), (5, field.length() as u32), (10, id)];
    let new = message(NEW_SET, netlink::CREATE, table).with(SET_NAME, &text(name)).with(13, &byte_order);
    numbers.into_iter().fold(new, |new, (kind, number)| new.with(kind, &number.to_be_bytes()))
}

/// A set of ranges, or of names if that is its field.
pub fn set(table: &str, name: &str, id: u32, field: Field, ranges: &[(u128, u128)]) -> Vec<Request> {
    let is_of_names = matches!(field, Field::Name(_));
    let new = empty_set(table, name, id, field, if is_of_names { 0 } else { INTERVALS });
    let elements = |ranges: &[(u128, u128)]| {
        let mut list = Vec::new();
        for (first, last) in ranges {
            let end = (!is_of_names && *last < field.most()).then(|| (last + 1, 1u32));
            for (key, flags) in [(*first, 0)].into_iter().chain(end) {
                let element =
                    attributes(&[(ELEMENT_KEY | NESTED, &value(&field.bytes(key))), (3, &flags.to_be_bytes())]);
                netlink::append_attribute(&mut list, 1 | NESTED, &element);
            }
        }
        message(NEW_ELEMENTS, netlink::CREATE, table).with(SET_NAME, &text(name)).with(ELEMENTS | NESTED, &list)
    };
    [new].into_iter().chain(ranges.chunks(ELEMENTS_IN_A_MESSAGE / 2).map(elements)).collect()
}
