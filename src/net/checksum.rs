//! The Internet checksum: a 16-bit one's complement sum.

/// Adds `bytes` as big-endian words, padding an odd length with zero.
pub fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks::<4>();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    words.iter().chain([&last]).map(|word| u64::from(u32::from_be_bytes(*word))).sum()
}

/// Folds the carries of a wide sum back into 16 bits.
#[inline(always)]
pub fn fold(sum: u64) -> u16 {
    // Adding a value to itself rotated by half its width leaves the end-around sum in the top half.
    let half = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (half.wrapping_add(half.rotate_left(16)) >> 16) as u16
}

/// The value for a checksum field that is zero in `bytes`; zero if `bytes` hold a right checksum.
pub fn of(bytes: &[u8]) -> u16 {
    !fold(sum(bytes))
}
