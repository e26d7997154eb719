//! The expressions of an nftables rule, as `linux/netfilter/nf_tables.h` lays them out.
//!
//! One that is not known here, or that lacks an attribute, is the kernel's.

use super::chains::number;
use super::xtables;
use crate::firewall::{self, Expression, Field, Rule, Verdict, behind, kernels, span};
use crate::host::netlink::Attributes;
use std::collections::BTreeMap;

const HANDLE: u16 = 3;
const EXPRESSIONS: u16 = 4;
pub const NAME: u16 = 1;
const DATA: u16 = 2;
const VALUE: u16 = 1;
const VERDICT: u16 = 2;
/// The most that an expression can load.
const LONGEST: usize = 64;

/// These never go by a packet's connection.
const STATELESS: [&str; 26] = [
    "bitwise",
    "byteorder",
    "cmp",
    "counter",
    "dup",
    "dynset",
    "exthdr",
    "fib",
    "fwd",
    "hash",
    "immediate",
    "last",
    "limit",
    "log",
    "lookup",
    "meta",
    "numgen",
    "osf",
    "payload",
    "quota",
    "range",
    "reject",
    "rt",
    "socket",
    "tproxy",
    "xfrm",
];

/// The places of a table's chains and sets in the ruleset.
#[derive(Default)]
pub struct Names {
    pub chains: BTreeMap<Vec<u8>, usize>,
    pub sets: BTreeMap<Vec<u8>, usize>,
}

/// In words. The first four numbers are those of registers of four words.
fn register(data: Attributes<'_>, kind: u16) -> Option<usize> {
    match number(data, kind)? as usize {
        wide @ 1..=4 => Some(4 * (wide - 1)),
        narrow @ 8..24 => Some(narrow - 8),
        _ => None,
    }
}

fn bytes(data: Attributes<'_>, kind: u16) -> Option<&[u8]> {
    data.nested(kind).get(VALUE).filter(|bytes| bytes.len() <= 16)
}

fn load(register: usize, field: Field, length: usize) -> Vec<Expression> {
    vec![Expression::Load { register, field: if length > 16 { Field::Unknown } else { field }, length }]
}

/// `None` for a value, for a queue, and for a chain that is not known.
pub fn verdict(data: Attributes<'_>, names: &Names) -> Option<Verdict> {
    const CODE: u16 = 1;
    const CHAIN: u16 = 2;
    let chain = || names.chains.get(data.nested(VERDICT).get(CHAIN)?).copied();
    match number(data.nested(VERDICT), CODE)? as i32 {
        libc::NF_ACCEPT => Some(Verdict::Accept),
        libc::NF_DROP => Some(Verdict::Drop),
        libc::NFT_CONTINUE => Some(Verdict::Continue),
        libc::NFT_RETURN => Some(Verdict::Return),
        libc::NFT_JUMP => chain().map(Verdict::Jump),
        libc::NFT_GOTO => chain().map(Verdict::GoTo),
        _ => None,
    }
}

fn immediate(data: Attributes<'_>, names: &Names) -> Option<Vec<Expression>> {
    let [to, content] = [1, 2];
    let Some(register) = register(data, to) else {
        return Some(vec![Expression::Verdict(verdict(data.nested(content), names)?)]);
    };
    let value = data.nested(content).get(VALUE)?;
    Some(load(register, Field::Constant(firewall::number(value)), value.len()))
}

fn compare(data: Attributes<'_>) -> Option<Vec<Expression>> {
    let [from, operation, operand] = [1, 2, 3];
    let value = bytes(data, operand)?;
    let (first, last) = span(value, value);
    let (range, is_inverted) = match number(data, operation)? as i32 {
        it @ (libc::NFT_CMP_EQ | libc::NFT_CMP_NEQ) => ((first, last), it == libc::NFT_CMP_NEQ),
        it @ (libc::NFT_CMP_GTE | libc::NFT_CMP_LT) => ((first, u128::MAX), it == libc::NFT_CMP_LT),
        it @ (libc::NFT_CMP_LTE | libc::NFT_CMP_GT) => ((0, last), it == libc::NFT_CMP_GT),
        _ => return None,
    };
    Some(vec![Expression::Test {
        register: register(data, from)?,
        length: value.len(),
        ranges: vec![range],
        is_inverted,
    }])
}

fn range(data: Attributes<'_>) -> Option<Vec<Expression>> {
    let [from, operation, first, last] = [1, 2, 3, 4];
    let (first, last, is_inverted) = (bytes(data, first)?, bytes(data, last)?, number(data, operation)? != 0);
    let (register, length) = (register(data, from)?, first.len());
    Some(vec![Expression::Test { register, length, ranges: vec![span(first, last)], is_inverted }])
}

fn bitwise(data: Attributes<'_>) -> Option<Vec<Expression>> {
    let [from, to, length, mask, flips, operation] = [1, 2, 3, 4, 5, 6];
    let (from, to, length) = (register(data, from)?, register(data, to)?, number(data, length)? as usize);
    let operands = [mask, flips].map(|kind| Some(firewall::number(bytes(data, kind)?) & !behind(length)));
    Some(match (number(data, operation), operands) {
        (None | Some(0), [Some(mask), Some(flips)]) => vec![Expression::Mask { from, to, length, mask, flips }],
        _ => load(to, Field::Unknown, length),
    })
}

fn lookup(data: Attributes<'_>, names: &Names) -> Option<Vec<Expression>> {
    let [name, from, to, flags] = [1, 2, 3, 5];
    let (key, set) = (register(data, from)?, *names.sets.get(data.get(name)?)?);
    let test =
        Expression::Lookup { register: key, set, is_inverted: number(data, flags).is_some_and(|it| it & 1 == 1) };
    Some(match number(data, to) {
        None => vec![test],
        Some(0) => vec![Expression::VerdictMap { register: key, set }],
        Some(_) => [vec![test], load(register(data, to)?, Field::Unknown, LONGEST)].concat(),
    })
}

fn payload(data: Attributes<'_>) -> Option<Vec<Expression>> {
    let [to, base, offset, length] = [1, 2, 3, 4];
    let Some(register) = register(data, to) else { return Some(kernels("rewrites them")) };
    let field = match number(data, base)? as i32 {
        libc::NFT_PAYLOAD_NETWORK_HEADER => Field::Network(number(data, offset)?),
        libc::NFT_PAYLOAD_TRANSPORT_HEADER => Field::Transport(number(data, offset)?),
        _ => Field::Unknown,
    };
    Some(load(register, field, number(data, length)? as usize))
}

fn meta(data: Attributes<'_>) -> Option<Vec<Expression>> {
    let [to, key, from] = [1, 2, 3];
    let (field, length) = match number(data, key)? as i32 {
        libc::NFT_META_PROTOCOL => (Field::EtherType, 2),
        libc::NFT_META_MARK => (Field::Mark, 4),
        it @ (libc::NFT_META_IIF | libc::NFT_META_OIF) => (Field::Index(it == libc::NFT_META_OIF), 4),
        it @ (libc::NFT_META_IIFNAME | libc::NFT_META_OIFNAME) => (Field::Name(it == libc::NFT_META_OIFNAME), 16),
        libc::NFT_META_NFPROTO => (Field::Family, 1),
        libc::NFT_META_L4PROTO => (Field::Protocol, 1),
        _ => (Field::Unknown, 16),
    };
    Some(match register(data, to) {
        Some(register) => load(register, field, length),
        None if field == Field::Mark => vec![Expression::SetMark { register: register(data, from)? }],
        None => kernels("sets their priority, their type or their tracing"),
    })
}

fn connection(data: Attributes<'_>) -> Option<Vec<Expression>> {
    let [to, key, from] = [1, 2, 4];
    Some(match (register(data, to), number(data, key)? as i32) {
        (Some(register), libc::NFT_CT_STATE) => load(register, Field::ConnectionState, 4),
        (Some(register), libc::NFT_CT_MARK) => load(register, Field::ConnectionMark, 4),
        (Some(register), _) => load(register, Field::Unknown, 16),
        (None, libc::NFT_CT_MARK) => vec![Expression::SetConnectionMark { register: register(data, from)? }],
        (None, _) => kernels("sets the connection's zone, labels or events"),
    })
}

fn extension_header(data: Attributes<'_>) -> Option<Vec<Expression>> {
    /// Hop-by-hop options, routing, a fragment, and destination options.
    const OF_IPV6: [u8; 4] = [0, 43, 44, 60];
    let [to, kind, length, flags, operation] = [1, 2, 4, 5, 6];
    let Some(register) = register(data, to) else { return Some(kernels("rewrites a TCP option")) };
    let is_of_ipv6 = number(data, operation).unwrap_or(0) == 0 && OF_IPV6.contains(data.get(kind)?.first()?);
    let unknown = load(register, Field::Unknown, number(data, length)? as usize);
    Some(match (is_of_ipv6, number(data, flags).unwrap_or(0) & 1 == 1) {
        (true, true) => load(register, Field::HasExtension, 1),
        (true, false) => [vec![Expression::NeedsExtension], unknown].concat(),
        (false, _) => unknown,
    })
}

fn route_lookup(data: Attributes<'_>) -> Option<Vec<Expression>> {
    let ([to, result, flags], [by_source, by_mark, by_ingress, only_presence]) = ([1, 2, 3], [0x01, 0x04, 0x08, 0x20]);
    let (flags, gives_index) = (number(data, flags)? & !by_mark, number(data, result)? == 1);
    let (field, length) = match gives_index {
        true if flags == by_source | by_ingress => (Field::WayBack, 4),
        true if flags & !by_ingress == by_source | only_presence => (Field::HasWayBack, 4),
        _ => (Field::Unknown, 16),
    };
    Some(load(register(data, to)?, field, length))
}

/// With whether it is stateful.
fn named_object(data: Attributes<'_>) -> (Vec<Expression>, bool) {
    let [kind, counter, quota, helper, limit] = [1, 1, 2, 3, 4];
    match number(data, kind as u16) {
        Some(it) if it == counter => (kernels("has a named counter"), false),
        Some(it) if it == quota || it == limit => (kernels("has a named quota or limit"), false),
        // Only a new connection can be given one.
        Some(it) if it == helper => (Vec::new(), true),
        _ => (kernels("uses a named object"), true),
    }
}

/// With whether it is stateful.
fn decode(name: &str, data: Attributes<'_>, names: &Names) -> (Vec<Expression>, bool) {
    let only_loads = |to| Some(load(register(data, to)?, Field::Unknown, LONGEST));
    let known = match name {
        "match" | "target" => return xtables::decode(data, name == "target"),
        "objref" => return named_object(data),
        "immediate" => immediate(data, names),
        "cmp" => compare(data),
        "range" => range(data),
        "bitwise" => bitwise(data),
        "lookup" => lookup(data, names),
        "payload" => payload(data),
        "meta" => meta(data),
        "ct" => connection(data),
        "exthdr" => extension_header(data),
        "fib" => route_lookup(data),
        "masq" => Some(vec![Expression::Masquerade]),
        "counter" => Some(vec![Expression::Counter]),
        "rt" | "xfrm" | "osf" => only_loads(1),
        "byteorder" | "hash" | "socket" => only_loads(2),
        "reject" => Some(vec![Expression::Verdict(Verdict::Drop)]),
        "dynset" => Some(kernels("updates a set")),
        "flow_offload" => Some(kernels("gives flows to a flowtable")),
        _ => None,
    };
    (known.unwrap_or_else(|| kernels(&format!("has `{name}`"))), !STATELESS.contains(&name))
}

pub fn rule(attributes: Attributes<'_>, names: &Names) -> Rule {
    let mut rule = Rule { handle: attributes.array(HANDLE).map_or(0, u64::from_be_bytes), ..Rule::default() };
    for (_, expression) in attributes.nested(EXPRESSIONS).iter() {
        let (name, data) = (Attributes(expression).text(NAME).unwrap_or_default(), Attributes(expression).nested(DATA));
        let (expressions, is_stateful) = decode(&name, data, names);
        // The verdict `continue` goes on with the same rule.
        if let Some(Expression::Verdict(Verdict::Continue) | Expression::VerdictMap { .. }) = rule.expressions.last() {
            rule.expressions
                .insert(rule.expressions.len() - 1, Expression::Kernels("goes on after a verdict".to_owned()));
        }
        rule.expressions.extend(expressions);
        rule.is_stateful |= is_stateful;
    }
    rule
}
