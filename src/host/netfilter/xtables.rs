//! The matches and targets of iptables, as the expressions that nftables would have in their place.
//!
//! Their options are C structures from `linux/netfilter/xt_*.h`, in the machine's byte order.

use super::chains::number;
use crate::firewall::{self, Expression, Field, Verdict, kernels, span};
use crate::host::netlink::Attributes;
use bytemuck::Pod;

/// Beyond those of nftables.
const REGISTER: usize = 64;

/// These have no effect, and drop no packet that has its whole transport header.
const PURE: [&str; 21] = [
    "addrtype", "cpu", "devgroup", "dscp", "hl", "iprange", "length", "mac", "physdev", "pkttype", "policy", "realm",
    "string", "time", "tos", "ttl", "u32", "icmp", "icmp6", "ecn", "esp",
];
/// Those of the rest that never go by a packet's connection.
const STATELESS: [&str; 18] = [
    "hashlimit",
    "limit",
    "nfacct",
    "quota",
    "recent",
    "statistic",
    "CHECKSUM",
    "CLASSIFY",
    "DSCP",
    "HL",
    "LOG",
    "NFLOG",
    "SET",
    "TCPMSS",
    "TEE",
    "TOS",
    "TRACE",
    "TTL",
];

#[derive(Clone, Copy)]
struct Options<'a>(&'a [u8]);

impl Options<'_> {
    fn at<T: Pod>(self, offset: usize) -> Option<T> {
        self.0.get(offset..offset + size_of::<T>()).map(bytemuck::pod_read_unaligned)
    }
}

fn test(field: Field, length: usize, mask: u128, ranges: Vec<(u128, u128)>, is_inverted: bool) -> Vec<Expression> {
    vec![
        Expression::Load { register: REGISTER, field, length },
        Expression::Mask { from: REGISTER, to: REGISTER, length, mask, flips: 0 },
        Expression::Test { register: REGISTER, length, ranges, is_inverted },
    ]
}

fn masked(field: Field, [mask, value]: [&[u8]; 2], is_inverted: bool) -> Vec<Expression> {
    test(field, value.len(), firewall::number(mask), vec![span(value, value)], is_inverted)
}

fn ports(side: u32, ranges: &[[u16; 2]], is_inverted: bool) -> Vec<Expression> {
    let ranges = ranges.iter().map(|[first, last]| span(&first.to_be_bytes(), &last.to_be_bytes()));
    test(Field::Transport(2 * side), 2, u128::MAX, ranges.collect(), is_inverted)
}

/// `inversions` has a bit for each side.
fn both_ports(options: Options<'_>, inversions: u8) -> Option<Vec<Expression>> {
    let ranges: [[u16; 2]; 2] = options.at(0)?;
    let sides = (0..2).flat_map(|side| ports(side, &[ranges[side as usize]], inversions >> side & 1 == 1));
    Some([Expression::NeedsHeader].into_iter().chain(sides).collect())
}

fn tcp(options: Options<'_>) -> Option<Vec<Expression>> {
    const INVERTS_FLAGS: u8 = 4;
    let [option, mask, flags, inversions]: [u8; 4] = options.at(8)?;
    let flags = masked(Field::Transport(13), [&[mask], &[flags]], inversions & INVERTS_FLAGS != 0);
    let option = if option == 0 { Vec::new() } else { kernels("reads a TCP option") };
    Some([both_ports(options, inversions)?, flags, option].concat())
}

fn multiport(options: Options<'_>) -> Option<Vec<Expression>> {
    const EITHER_SIDE: u8 = 2;
    let ([side, count], numbers, starts_range): ([u8; 2], [u16; 15], [u8; 15]) =
        (options.at(0)?, options.at(2)?, options.at(32)?);
    let (mut listed, mut ranges) = (numbers.into_iter().zip(starts_range).take(count.into()), Vec::new());
    while let Some((first, starts_range)) = listed.next() {
        ranges.push([first, if starts_range == 0 { first } else { listed.next()?.0 }]);
    }
    let test = if side < EITHER_SIDE {
        ports(side.into(), &ranges, options.at::<u8>(47)? != 0)
    } else {
        vec![Expression::Unknown]
    };
    Some([vec![Expression::NeedsHeader], test].concat())
}

/// The three states that nftables numbers alike come first. The rest are about NAT and `notrack`.
fn state(states: u32, is_inverted: bool) -> Vec<Expression> {
    const ESTABLISHED: u32 = 2;
    const COMMON: u32 = 0x0f;
    if states & !COMMON != 0 && states & ESTABLISHED == 0 {
        return vec![Expression::Unknown];
    }
    masked(Field::ConnectionState, [&(states & COMMON).to_ne_bytes(), &[0; 4]], !is_inverted)
}

fn conntrack(options: Options<'_>, revision: u32) -> Option<Vec<Expression>> {
    const BY_STATE: u16 = 1;
    /// That it was written as `-m state`.
    const ALIAS: u16 = 1 << 13;
    const UNTRACKED: u16 = 1 << 8;
    let [conditions, inversions, states]: [u16; 3] = options.at(146).filter(|_| revision > 1)?;
    let by_state =
        (conditions & BY_STATE != 0).then(|| state((states & !UNTRACKED).into(), inversions & BY_STATE != 0));
    let others = (conditions & !(BY_STATE | ALIAS) != 0).then_some(Expression::Unknown);
    Some(by_state.into_iter().flatten().chain(others).collect())
}

fn mark(field: Field, options: Options<'_>) -> Option<Vec<Expression>> {
    let [value, mask]: [[u8; 4]; 2] = options.at(0)?;
    Some(masked(field, [&mask, &value], options.at::<u8>(8)? != 0))
}

fn way_back(options: Options<'_>) -> Option<Vec<Expression>> {
    const INVERTED: u8 = 8;
    Some(masked(Field::HasWayBack, [&[u8::MAX], &[0]], options.at::<u8>(0)? & INVERTED == 0))
}

/// The target `CT`, which does nothing to an established flow unless it turns tracking off or chooses a zone.
fn template(options: Options<'_>) -> Option<Vec<Expression>> {
    (options.at::<[u16; 2]>(0)? == [0; 2]).then(Vec::new)
}

/// All that matters of the new mark is whether it is zero.
fn set_mark(field: Field) -> Vec<Expression> {
    vec![Expression::Load { register: REGISTER, field, length: 4 }, Expression::SetMark { register: REGISTER }]
}

fn restores_mark(options: Options<'_>, revision: u32) -> bool {
    const RESTORE: u8 = 2;
    options.at(if revision == 1 { 12 } else { 14 }) == Some(RESTORE)
}

/// With whether it is stateful.
pub fn decode(data: Attributes<'_>, is_target: bool) -> (Vec<Expression>, bool) {
    let [name, revision, options] = [1, 2, 3];
    let (name, revision) = (data.text(name).unwrap_or_default(), number(data, revision).unwrap_or(0));
    let options = Options(data.get(options).unwrap_or_default());
    let (known, is_stateful) = match (&*name, revision) {
        ("comment", _) => (Some(Vec::new()), false),
        ("tcp", 0) => (tcp(options), false),
        ("udp", 0) => (options.at(8).and_then(|inversions| both_ports(options, inversions)), false),
        ("multiport", 1) => (multiport(options), false),
        ("mark", 1) => (mark(Field::Mark, options), false),
        ("rpfilter", 0) => (way_back(options), false),
        ("rt" | "frag" | "hbh" | "dst", _) => (Some(vec![Expression::NeedsHeader, Expression::NeedsExtension]), false),
        // An ipset can count.
        ("set", _) => (Some(vec![Expression::Counter, Expression::Unknown]), false),
        (name, _) if PURE.contains(&name) => (Some(vec![Expression::NeedsHeader, Expression::Unknown]), false),
        ("REJECT", _) => (Some(vec![Expression::Verdict(Verdict::Drop)]), false),
        ("MARK", _) => (Some(set_mark(Field::Constant(u128::MAX))), false),
        ("MASQUERADE", _) => (Some(vec![Expression::Masquerade]), true),
        ("state", 0) => (options.at(0).map(|states| state(states, false)), true),
        ("conntrack", _) => (conntrack(options, revision), true),
        ("connmark", 1) => (mark(Field::ConnectionMark, options), true),
        ("helper", _) => (Some(vec![Expression::Unknown]), true),
        ("CONNMARK", 1 | 2) => (restores_mark(options, revision).then(|| set_mark(Field::ConnectionMark)), true),
        ("CT", _) => (template(options), true),
        (name, _) => (None, !STATELESS.contains(&name)),
    };
    (known.unwrap_or_else(|| kernels(&format!("has `-{} {name}`", if is_target { 'j' } else { 'm' }))), is_stateful)
}
