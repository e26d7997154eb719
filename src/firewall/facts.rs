//! What is known of one packet, and following a proof's branches by that. `ebpf/tables/firewall.h` does the same.

use crate::net::octets;
use bytemuck::{Pod, Zeroable};
use std::net::IpAddr;

include!("layout.rs");

/// The addresses and the ports of a packet, each with the source first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tuple {
    pub addresses: [IpAddr; 2],
    pub ports: [u16; 2],
}

impl Tuple {
    /// That of a packet which goes the other way.
    pub fn inverted(self) -> Self {
        let Self { addresses: [source, destination], ports: [from, to] } = self;
        Self { addresses: [destination, source], ports: [to, from] }
    }

    pub fn words(self) -> [u32; TUPLE_WORDS] {
        let ([source, destination], ports) = (self.addresses.map(octets), self.ports.map(u16::to_be_bytes));
        let (bytes, mut words) = ([&source[..], &destination, ports.as_flattened()].concat(), [0; TUPLE_WORDS]);
        bytemuck::bytes_of_mut(&mut words)[..bytes.len()].copy_from_slice(&bytes);
        words
    }

    pub fn of_words(is_ipv6: bool, words: [u32; TUPLE_WORDS]) -> Self {
        let family = if is_ipv6 { crate::net::Family::Ipv6 } else { crate::net::Family::Ipv4 };
        let (bytes, length) = (bytemuck::bytes_of(&words), if is_ipv6 { 16 } else { 4 });
        let port = |at: usize| u16::from_be_bytes([bytes[2 * length + at], bytes[2 * length + at + 1]]);
        Self { addresses: [0, length].map(|at| family.address(&bytes[at..])), ports: [0, 2].map(port) }
    }
}

/// What the kernel knows of a packet's connection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Connection {
    /// The packet's tuple as it leaves.
    pub translated: Tuple,
    pub mark: u32,
    /// Why only the kernel can forward its packets, such as "has a helper".
    pub obstacle: Option<&'static str>,
}

impl Facts {
    /// The tuples are those with which it comes and leaves, and `ingress` is a place in the proof.
    pub fn new(tuples: [Tuple; 2], kind: u32, tcp_flags: u8, mark: u32, ingress: u16) -> Self {
        let mut words = [0; EGRESS_WORD];
        words[..KIND_WORD].copy_from_slice(tuples.map(Tuple::words).as_flattened());
        words[KIND_WORD] = (kind << 16 | u32::from(tcp_flags)).to_be();
        (words[MARK_WORD], words[INGRESS_WORD]) = (mark.to_be(), u32::from(ingress).to_be());
        Self { words }
    }
}

/// Goes from a node as far as `value` knows the words that the branches ask for.
#[inline]
pub fn follow(branches: &[Branch], mut node: u32, value: impl Fn(usize) -> Option<u32>) -> u32 {
    for _ in 0..MOST_BRANCHES {
        let Some(branch) = branches.get(node as usize).filter(|_| node > NODE_FAST) else { return node };
        let Some(value) = value(branch.word.into()) else { return node };
        node = branch.next[usize::from(value << branch.shift >= branch.least)];
    }
    NODE_SLOW
}
