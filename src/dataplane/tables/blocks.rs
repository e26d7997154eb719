//! The blocks, which the programs apply for both engines, each with what it has dropped there.

use crate::dataplane::bpf::maps::{LazilyMapped, Named, as_read, create_map};
use crate::net::{MOST_BLOCKS, octets};
use anyhow::Result;
use bytemuck::{Pod, Zeroable, bytes_of};
use ipnet::IpNet;
use libbpf_rs::{ErrorKind, MapCore, MapFlags, MapHandle, MapType, libbpf_sys};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

include!("layouts/blocks.rs");

pub struct Blocks {
    table: LazilyMapped<BlockTable>,
    prefixes: MapHandle,
}

pub struct BlockWriter(Arc<Blocks>);

fn family(prefix: IpNet) -> usize {
    usize::from(prefix.addr().is_ipv6())
}

fn key(prefix: IpNet) -> BlockKey {
    let address = bytemuck::cast(as_read(prefix.addr()));
    BlockKey { bits: 32 + u32::from(prefix.prefix_len()), is_ipv6: family(prefix) as u32, address }
}

/// The words of `near` that a prefix has bits in, each with those bits.
fn marks(prefix: IpNet) -> impl Iterator<Item = (usize, u64)> {
    let place = |address: IpAddr| {
        octets(address)[..4].iter().fold(0, |word, byte| word << 8 | usize::from(*byte)) >> (32 - BLOCK_BITS)
    };
    let (first, last) = (place(prefix.network()), place(prefix.broadcast()));
    let bits = u64::MAX >> (63 - (last - first).min(63)) << (first % 64);
    (first / 64..=last / 64).map(move |word| (word, bits))
}

pub fn create() -> Result<(Arc<Blocks>, BlockWriter)> {
    let (key, value, flags) = (size_of::<BlockKey>(), size_of::<BlockHits>(), libbpf_sys::BPF_F_NO_PREALLOC);
    let prefixes = create_map(MapType::LpmTrie, "crowfly_blocked", key, value, MOST_BLOCKS, flags)?;
    let blocks = Arc::new(Blocks { table: LazilyMapped::new("crowfly_blocks")?, prefixes });
    Ok((blocks.clone(), BlockWriter(blocks)))
}

impl Blocks {
    pub fn maps(&self) -> [Named<'_>; 2] {
        [(".bss.blocks", &self.table.map), ("blocked_prefixes", &self.prefixes)]
    }

    /// Those of the longest block that holds the prefix.
    pub fn hits(&self, prefix: IpNet) -> Option<BlockHits> {
        let found = self.prefixes.lookup(bytes_of(&key(prefix)), MapFlags::ANY).ok()??;
        Some(bytemuck::pod_read_unaligned(&found))
    }

    pub fn holds(&self, address: IpAddr) -> bool {
        self.table.get().is_some() && self.hits(address.into()).is_some()
    }
}

impl BlockWriter {
    /// It must not be there yet, or its hits start again.
    pub fn add(&mut self, prefix: IpNet) -> Result<()> {
        let table = self.0.table.get_or_map()?;
        self.0.prefixes.update(bytes_of(&key(prefix)), bytes_of(&BlockHits::zeroed()), MapFlags::ANY)?;
        marks(prefix).for_each(|(word, bits)| _ = table.near[family(prefix)][word].fetch_or(bits, Relaxed));
        table.is_used[family(prefix)].store(1, Release);
        Ok(())
    }

    /// `rest` are all the blocks that stay.
    pub fn remove(&mut self, gone: &[IpNet], rest: impl Iterator<Item = IpNet>) -> Result<()> {
        let Some(table) = self.0.table.get() else { return Ok(()) };
        for prefix in gone {
            match self.0.prefixes.delete(bytes_of(&key(*prefix))) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error.into()),
                _ => {}
            }
        }
        let mut near = table.near.each_ref().map(|words| vec![0; words.len()]);
        rest.for_each(|prefix| marks(prefix).for_each(|(word, bits)| near[family(prefix)][word] |= bits));
        for (family, words) in near.into_iter().enumerate() {
            table.is_used[family].store(words.iter().any(|word| *word != 0).into(), Release);
            table.near[family].iter().zip(words).for_each(|(to, word)| to.store(word, Relaxed));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::marks;

    #[test]
    fn a_prefix_marks_each_group_of_addresses_that_it_touches() {
        let of = |prefix: &str| Vec::from_iter(marks(prefix.parse().unwrap()));
        assert_eq!(of("0.0.16.1/32"), [(0, 0b10)]);
        assert_eq!(of("0.4.64.0/18"), [(1, 0xf0)]);
        assert_eq!(of("255.248.0.0/13"), [(16_382, u64::MAX), (16_383, u64::MAX)]);
        assert_eq!(of("2001:db8::/32"), [(0x20010 / 64, 1 << (0x20010 % 64))]);
    }
}
