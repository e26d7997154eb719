//! The values that a rule of a filter or a policy matches, as they are typed: by number, by range or by name.

use super::prefix_sets::names_a_set;
use super::values::prefix_or_address;
use super::yaml::same_word;
use crate::net::serde_as_text;
use ipnet::IpNet;
use std::fmt;
use std::str::FromStr;

type Names = &'static [(&'static str, u32)];

/// Only a slip of the finger: `tftp` is no mistake for `http`, but another protocol.
fn near_name(text: &str, names: Names) -> Option<&'static str> {
    let typed = format!("{text:.64}").to_lowercase();
    let is_slip = |name: &&str| {
        let sorted = |word: &str| std::collections::BTreeSet::from_iter(word.chars());
        let slips = strsim::damerau_levenshtein(&typed, name);
        slips <= name.len() / 5 || (slips == 1 && typed.len() == name.len() && sorted(&typed) == sorted(name))
    };
    names.iter().map(|(name, _)| *name).find(is_slip)
}

fn by_name(what: &str, text: &str, names: Names) -> Result<u32, String> {
    let known = OTHER_WORDS.iter().find(|(kind, word, _)| what.contains(kind) && same_word(word, text));
    let hint = || match (known, near_name(text, names)) {
        (Some((.., advice)), _) => (*advice).to_owned(),
        (_, Some(near)) => format!("did you mean `{near}`?"),
        _ if names.is_empty() => "write a number, or a range such as 10-20".to_owned(),
        _ => {
            let names = Vec::from_iter(names.iter().map(|(name, _)| *name)).join(", ");
            format!("write a number, or a range such as 10-20, or one of {names}")
        }
    };
    let found = names.iter().find(|(name, _)| same_word(name, text));
    found.map(|(_, number)| *number).ok_or_else(|| format!("{:?} is not {what}: {}", format!("{text:.64}"), hint()))
}

/// What other routers' files say, by the kind of value, and what to write instead.
const OTHER_WORDS: &[(&str, &str, &str)] = &[
    ("a protocol", "ip", ANY_PROTOCOL),
    ("a protocol", "ipv4", "leave `protocol` out, and write `source: 0.0.0.0/0` to match all of IPv4"),
    ("a protocol", "ipv6", "leave `protocol` out, and write `source: ::/0` to match all of IPv6"),
    ("a protocol", "any", ANY_PROTOCOL),
    ("a protocol", "all", ANY_PROTOCOL),
    ("a protocol", "ahp", "did you mean `ah`?"),
    ("a protocol", "ipinip", "did you mean `ipip`?"),
    ("a protocol", "ipv6-icmp", "did you mean `icmp6`?"),
    ("a protocol", "igrp", "write 9"),
    ("a protocol", "eigrp", "write 88"),
    ("type", "echo", "did you mean `echo-request`?"),
    ("type", "ping", "did you mean `echo-request`?"),
    ("type", "destination-unreachable", "did you mean `unreachable`?"),
    ("type", "ttl-exceeded", "did you mean `time-exceeded`?"),
    ("a port", "any", "leave the port out to match any"),
    ("a port", "ftp", "write 21"),
    ("a port", "sftp", "write `ssh`, which carries it"),
    ("a port", "tftp", "write 69"),
    ("a port", "bootps", "write 67"),
    ("a port", "bootpc", "write 68"),
    ("a port", "snmptrap", "write 162"),
    ("a port", "smtps", "write 465"),
    ("a port", "telnets", "write 992"),
    ("a port", "syslog", "write 514"),
];
const ANY_PROTOCOL: &str = "leave `protocol` out to match every protocol";

fn parse_span(what: &str, text: &str, most: u32, names: Names) -> Result<(u32, u32), String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match [first, last].map(|number| number.trim().parse::<u64>()) {
        [Ok(first), Ok(last)] if first > last => Err(format!("{text} is backwards: write {last}-{first}")),
        [Ok(_), Ok(last)] if last > most.into() => Err(format!("{last} is not {what}: use 0 to {most}")),
        [Ok(first), Ok(last)] => Ok((first as u32, last as u32)),
        _ => by_name(what, text, names).map(|number| (number, number)),
    }
}

/// Makes a type for a number or a range of them. A number that has a name is written by it.
macro_rules! spans {
    ($($name:ident($number:ty): $what:literal, $most:expr, $names:expr;)*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub struct $name(pub $number, pub $number);

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                parse_span($what, text, $most, $names).map(|(first, last)| Self(first as _, last as _))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                let names: Names = $names;
                match names.iter().find(|(_, number)| u64::from(*number) == u64::from(self.0)) {
                    _ if self.0 != self.1 => write!(f, "{}-{}", self.0, self.1),
                    Some((name, _)) => f.write_str(name),
                    None => self.0.fmt(f),
                }
            }
        }

        impl From<$name> for (u128, u128) {
            fn from(span: $name) -> Self {
                (span.0.into(), span.1.into())
            }
        }

        serde_as_text!($name);
    )*};
}

spans! {
    Protocol(u16): "a protocol", 255, PROTOCOLS;
    Port(u16): "a port", 65535, PORTS;
    Dscp(u16): "a DSCP value", 63, DSCP_CLASSES;
    IcmpCode(u16): "an ICMP code", 255, &[];
    Length(u16): "a length", 65535, &[];
    Ttl(u16): "a TTL", 255, &[];
    Number(u32): "a tag or a metric", u32::MAX, &[];
    KernelProtocol(u32): "a route's protocol", 255, KERNEL_PROTOCOLS;
}

#[rustfmt::skip]
const PROTOCOLS: Names = &[
    ("icmp", 1), ("igmp", 2), ("ipip", 4), ("tcp", 6), ("udp", 17), ("gre", 47), ("esp", 50), ("ah", 51), ("icmp6", 58),
    ("icmpv6", 58), ("ospf", 89), ("pim", 103), ("vrrp", 112), ("sctp", 132),
];
#[rustfmt::skip]
const PORTS: Names = &[
    ("ssh", 22), ("telnet", 23), ("smtp", 25), ("dns", 53), ("domain", 53), ("http", 80), ("www", 80), ("ntp", 123),
    ("snmp", 161), ("bgp", 179), ("https", 443),
];
#[rustfmt::skip]
const DSCP_CLASSES: Names = &[
    ("cs0", 0), ("cs1", 8), ("af11", 10), ("af12", 12), ("af13", 14), ("cs2", 16), ("af21", 18), ("af22", 20), ("af23", 22),
    ("cs3", 24), ("af31", 26), ("af32", 28), ("af33", 30), ("cs4", 32), ("af41", 34), ("af42", 36), ("af43", 38),
    ("cs5", 40), ("ef", 46), ("cs6", 48), ("cs7", 56),
];
#[rustfmt::skip]
const ICMP_TYPES: Names = &[
    ("echo-reply", 0), ("unreachable", 3), ("redirect", 5), ("echo-request", 8), ("time-exceeded", 11), ("parameter-problem", 12),
];
#[rustfmt::skip]
const ICMP6_TYPES: Names = &[
    ("unreachable", 1), ("packet-too-big", 2), ("time-exceeded", 3), ("parameter-problem", 4), ("echo-request", 128),
    ("echo-reply", 129), ("redirect", 137),
];
/// As `ip route` names them.
#[rustfmt::skip]
const KERNEL_PROTOCOLS: Names = &[
    ("kernel", 2), ("boot", 3), ("static", 4), ("ra", 9), ("zebra", 11), ("bird", 12), ("dhcp", 16), ("keepalived", 18),
    ("babel", 42), ("bgp", 186), ("isis", 187), ("ospf", 188), ("rip", 189), ("eigrp", 192),
];
/// From the lowest bit up.
const TCP_FLAGS: [&str; 8] = ["fin", "syn", "rst", "psh", "ack", "urg", "ece", "cwr"];

/// As it was typed, since a name has another number in ICMPv6.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(transparent)]
pub struct IcmpType(pub String);

impl IcmpType {
    pub fn numbers(&self, is_icmp6: bool) -> Result<(u32, u32), String> {
        let (what, names) = if is_icmp6 { ("an ICMPv6 type", ICMP6_TYPES) } else { ("an ICMP type", ICMP_TYPES) };
        parse_span(what, self.0.trim(), 255, names)
    }
}

/// Such as `syn`, or `not-ack`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TcpFlag {
    pub bit: u8,
    pub is_set: bool,
}

impl FromStr for TcpFlag {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.to_lowercase().replace(['_', ' '], "-");
        let negated = lower.strip_prefix("not-").or(lower.strip_prefix('!'));
        let place = TCP_FLAGS.iter().position(|name| *name == negated.unwrap_or(&lower));
        let remedy = || format!("{text:.64} is not a TCP flag: use {}, or such as not-ack", TCP_FLAGS.join(", "));
        place.map(|place| Self { bit: 1 << place, is_set: negated.is_none() }).ok_or_else(remedy)
    }
}

impl fmt::Display for TcpFlag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.is_set { "" } else { "not-" }, TCP_FLAGS[self.bit.trailing_zeros() as usize % 8])
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Addresses {
    Any,
    Prefix(IpNet),
    /// One of `prefix-sets`.
    Set(String),
}

impl FromStr for Addresses {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            _ if text.eq_ignore_ascii_case("any") => Ok(Self::Any),
            _ if names_a_set(text) => Ok(Self::Set(text.to_owned())),
            _ => prefix_or_address(text).map(Self::Prefix),
        }
    }
}

impl fmt::Display for Addresses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Any => f.write_str("any"),
            Self::Prefix(prefix) => prefix.fmt(f),
            Self::Set(name) => name.fmt(f),
        }
    }
}

serde_as_text!(TcpFlag);
serde_as_text!(Addresses);
