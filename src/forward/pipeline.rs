//! The plain case, a batch at a time: validate, look up, rewrite. All else leaves for `exceptions`.

use super::{Outcome, Verdict, exceptions, transport};
use crate::config::RpFilter;
use crate::fib::{Entry, Fib, Place, Slot, Trie};
use crate::net::ipv4::HEADER_LEN;

pub const BATCH: usize = 64;
pub const ETHERNET: usize = 14;

/// The Ethernet header and an IP header without options.
pub(super) struct Headers<'a>(pub &'a mut [u8; 34]);

impl Headers<'_> {
    /// A copy, because bytes that are gathered one by one are also loaded one by one.
    #[inline(always)]
    pub fn bytes<const N: usize>(&self, at: usize) -> [u8; N] {
        let mut bytes = [0; N];
        bytes.copy_from_slice(&self.0[at..at + N]);
        bytes
    }

    pub fn type_of_service(&self) -> u8 {
        self.0[15]
    }

    pub fn total_length(&self) -> u16 {
        u16::from_be_bytes(self.bytes(16))
    }

    pub fn is_fragment(&self) -> bool {
        u16::from_be_bytes(self.bytes(20)) & 0x3fff != 0
    }

    pub fn may_fragment(&self) -> bool {
        self.0[20] & 0x40 == 0
    }

    pub fn ttl(&self) -> u8 {
        self.0[22]
    }

    pub fn protocol(&self) -> u8 {
        self.0[23]
    }

    pub fn source(&self) -> u32 {
        u32::from_be_bytes(self.bytes(26))
    }

    pub fn destination(&self) -> u32 {
        u32::from_be_bytes(self.bytes(30))
    }

    /// IPv4 without options, with a right checksum, a TTL to spare and an ordinary source.
    #[inline(always)]
    fn is_plain(&self) -> bool {
        // A right header sums to a multiple of 65,535 in either byte order, which takes one multiplication to see.
        let word = |at| u64::from(u32::from_le_bytes(self.bytes(at)));
        word(12) & 0xff_ffff == 0x45_0008
            && (word(14) + word(18) + word(22) + word(26) + word(30)).is_multiple_of(0xffff)
            && self.ttl() > 1
            && !MAY_BE_MARTIAN[usize::from(self.0[26])]
    }

    #[inline(always)]
    pub fn rewrite(&mut self, entry: &Entry) -> Verdict {
        self.0[..12].copy_from_slice(&entry.macs);
        self.0[22] -= 1;
        // RFC 1624, in the byte order of the machine: the TTL is the low byte of its word.
        let sum = u32::from(u16::from_le_bytes(self.bytes(24))) + 1;
        self.0[24..26].copy_from_slice(&((sum + u32::from(sum >= 0xffff)) as u16).to_le_bytes());
        Verdict { length: self.total_length(), port: entry.port, outcome: Outcome::Forwarded }
    }
}

/// By the first byte of a source address.
static MAY_BE_MARTIAN: [bool; 256] = {
    let (mut table, mut byte) = ([false; 256], 0);
    while byte < 256 {
        table[byte] = matches!(byte, 0 | 127 | 224..=239 | 255);
        byte += 1;
    }
    table
};

/// The port that a batch came in by.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ingress {
    pub slot: u8,
    pub rp_filter: RpFilter,
    /// A virtual device, whose other end may have left transport checksums for hardware to finish.
    pub is_virtual: bool,
}

pub struct Pipeline {
    places: [Place; BATCH],
    slots: [Slot; BATCH],
    verdicts: [Verdict; BATCH],
}

impl Default for Pipeline {
    fn default() -> Self {
        Self {
            places: [Place::default(); BATCH],
            slots: [Slot::default(); BATCH],
            verdicts: [Verdict::default(); BATCH],
        }
    }
}

impl Pipeline {
    /// Judges up to [`BATCH`] frames. One that is not forwarded is left as it was, but for an
    /// unfinished checksum.
    pub fn run(&mut self, fib: &Fib, ingress: Ingress, frames: &mut [&mut [u8]]) -> &[Verdict] {
        let count = frames.len().min(BATCH);
        self.locate(&fib.trie, &mut frames[..count]);
        match (ingress.rp_filter != RpFilter::Off, ingress.is_virtual) {
            (false, false) => self.judge::<false, false>(fib, ingress, frames),
            (false, true) => self.judge::<false, true>(fib, ingress, frames),
            (true, false) => self.judge::<true, false>(fib, ingress, frames),
            (true, true) => self.judge::<true, true>(fib, ingress, frames),
        }
        &self.verdicts[..count]
    }

    fn locate(&mut self, trie: &Trie, frames: &mut [&mut [u8]]) {
        let count = frames.len();
        for (place, frame) in self.places.iter_mut().zip(frames) {
            if let Some(headers) = frame.first_chunk_mut() {
                *place = trie.locate(Headers(headers).destination());
            }
        }
        // A prefetch can be dropped, as when the TLB is cold. In so short a loop the misses still overlap.
        for (slot, place) in self.slots.iter_mut().zip(&self.places[..count]) {
            *slot = trie.fetch(*place);
        }
    }

    #[inline(never)]
    fn judge<const FILTERS: bool, const VIRTUAL: bool>(
        &mut self,
        fib: &Fib,
        ingress: Ingress,
        frames: &mut [&mut [u8]],
    ) {
        let (entries, runs) = (&fib.groups.entries[..], &fib.groups.runs);
        for ((frame, verdict), &slot) in frames.iter_mut().zip(&mut self.verdicts).zip(&self.slots) {
            if let Some((headers, payload)) = frame.split_first_chunk_mut()
                && let mut headers = Headers(headers)
                && headers.is_plain()
                && let length = usize::from(headers.total_length())
                && let Some(payload) = payload.get_mut(..length.wrapping_sub(HEADER_LEN))
                && let leaf = fib.trie.read(slot, headers.destination() as u8)
                && let run = runs[usize::from(headers.type_of_service())]
                && let Some(entry) = entries.get(run as usize + usize::from(leaf))
                && let Some(entry) = exceptions::within_limit(fib, entry, &headers, payload, length)
                && (!FILTERS || exceptions::passes_rp_filter(fib, ingress, headers.source()))
            {
                if VIRTUAL {
                    transport::finish_checksum(&headers, HEADER_LEN, payload, &[]);
                }
                *verdict = headers.rewrite(entry);
            } else {
                *verdict = exceptions::judge(fib, ingress, frame, &[]);
            }
        }
    }

    /// Judges a frame that lies in several buffers. The first holds at least its headers.
    pub fn run_chain(fib: &Fib, ingress: Ingress, first: &mut [u8], rest: &[&[u8]]) -> Verdict {
        exceptions::judge(fib, ingress, first, rest)
    }
}
