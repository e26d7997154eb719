//! Which of several paths a packet takes. `flow_bucket` in `ebpf/forward.h` gives the same answer.

use super::pipeline::Headers;
use super::transport::{SCTP, TCP, UDP};

/// The golden ratio's fraction: odd, and with well-mixed bits.
const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;

#[inline(always)]
fn mix(value: u64) -> u64 {
    let product = value.wrapping_mul(MULTIPLIER);
    product ^ product >> 32
}

/// Only the first fragment has the ports, so no fragment is hashed by them.
#[inline(always)]
pub fn bucket(seed: u64, headers: &Headers<'_>, payload: &[u8]) -> u8 {
    let has_ports = matches!(headers.protocol(), TCP | UDP | SCTP) && !headers.is_fragment();
    let ports = payload.first_chunk().filter(|_| has_ports).map_or(0, |ports| u32::from_le_bytes(*ports));
    let addresses = mix(u64::from_le_bytes(headers.bytes(26)) ^ seed);
    (mix(mix(addresses ^ (u64::from(ports) << 8 | u64::from(headers.protocol())))) >> 56) as u8
}
