//! The first two levels of a lookup, by gather instructions.
//!
//! Slots are 16 bits wide and gathers 32, so each gather reads the pair that holds its slot. The
//! pair lies within one chunk, which nobody writes while a reader can reach it.

#![allow(unsafe_code)]

use super::trie::{Leaf, Lookup, TAIL, Trie};
use std::arch::x86_64::*;

/// Returns how many of the addresses it looked up, and `TAIL` if one of them needs its tail.
#[inline]
pub fn middles(trie: &Trie, lookup: Lookup, addresses: &[u32], leaves: &mut [Leaf]) -> (usize, u16) {
    match lookup {
        // SAFETY: the guard has found the instructions.
        Lookup::Avx512 if is_x86_feature_detected!("avx512f") => unsafe { avx512(trie, addresses, leaves) },
        // SAFETY: likewise.
        Lookup::Avx2 if is_x86_feature_detected!("avx2") => unsafe { avx2(trie, addresses, leaves) },
        _ => (0, 0),
    }
}

#[target_feature(enable = "avx512f")]
fn avx512(trie: &Trie, addresses: &[u32], leaves: &mut [Leaf]) -> (usize, u16) {
    let slot_of = |pairs, index| {
        let shift = _mm512_slli_epi32::<4>(_mm512_and_si512(index, _mm512_set1_epi32(1)));
        _mm512_and_si512(_mm512_srlv_epi32(pairs, shift), _mm512_set1_epi32(0xffff))
    };
    let (root, middles) = (trie.root.as_ptr().cast(), trie.pools.middles.as_ptr().cast());
    let (mut done, mut seen) = (0, _mm512_setzero_si512());
    for (addresses, leaves) in addresses.as_chunks::<16>().0.iter().zip(leaves.as_chunks_mut::<16>().0) {
        // SAFETY: the load and the store cover their arrays exactly. The first index has 16 bits and
        // the second 24, which are the sizes of the root and the pool.
        unsafe {
            let addresses = _mm512_loadu_si512(addresses.as_ptr().cast());
            let index = _mm512_srli_epi32::<16>(addresses);
            let chunks = slot_of(_mm512_i32gather_epi32::<4>(_mm512_srli_epi32::<1>(index), root), index);
            let third = _mm512_and_si512(_mm512_srli_epi32::<8>(addresses), _mm512_set1_epi32(0xff));
            let index = _mm512_or_si512(_mm512_slli_epi32::<8>(chunks), third);
            let slots = slot_of(_mm512_i32gather_epi32::<4>(_mm512_srli_epi32::<1>(index), middles), index);
            _mm256_storeu_si256(leaves.as_mut_ptr().cast(), _mm512_cvtepi32_epi16(slots));
            seen = _mm512_or_si512(seen, slots);
        }
        done += 16;
    }
    (done, if _mm512_test_epi32_mask(seen, _mm512_set1_epi32(TAIL.into())) == 0 { 0 } else { TAIL })
}

#[target_feature(enable = "avx2")]
fn avx2(trie: &Trie, addresses: &[u32], leaves: &mut [Leaf]) -> (usize, u16) {
    let slot_of = |pairs, index| {
        let shift = _mm256_slli_epi32::<4>(_mm256_and_si256(index, _mm256_set1_epi32(1)));
        _mm256_and_si256(_mm256_srlv_epi32(pairs, shift), _mm256_set1_epi32(0xffff))
    };
    let (root, middles) = (trie.root.as_ptr().cast(), trie.pools.middles.as_ptr().cast());
    let (mut done, mut seen) = (0, _mm256_setzero_si256());
    for (addresses, leaves) in addresses.as_chunks::<8>().0.iter().zip(leaves.as_chunks_mut::<8>().0) {
        // SAFETY: as for the wider version.
        unsafe {
            let addresses = _mm256_loadu_si256(addresses.as_ptr().cast());
            let index = _mm256_srli_epi32::<16>(addresses);
            let chunks = slot_of(_mm256_i32gather_epi32::<4>(root, _mm256_srli_epi32::<1>(index)), index);
            let third = _mm256_and_si256(_mm256_srli_epi32::<8>(addresses), _mm256_set1_epi32(0xff));
            let index = _mm256_or_si256(_mm256_slli_epi32::<8>(chunks), third);
            let slots = slot_of(_mm256_i32gather_epi32::<4>(middles, _mm256_srli_epi32::<1>(index)), index);
            let packed = _mm_packus_epi32(_mm256_castsi256_si128(slots), _mm256_extracti128_si256::<1>(slots));
            _mm_storeu_si128(leaves.as_mut_ptr().cast(), packed);
            seen = _mm256_or_si256(seen, slots);
        }
        done += 8;
    }
    (done, if _mm256_testz_si256(seen, _mm256_set1_epi32(TAIL.into())) == 1 { 0 } else { TAIL })
}
