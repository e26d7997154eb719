//! A space of memory for the BPF programs, of which only the pages that have been written exist.
//!
//! A BPF array cannot grow. So each page is an array of its own, and a directory holds them. `paged` in
//! `ebpf/tables/routes.h` is the reader, and leaves a packet to a worker if its page is missing.

use super::maps::{Mapped, create_array_of_maps};
use anyhow::{Result, ensure};
use libbpf_rs::{MapCore, MapFlags, MapHandle};
use std::collections::BTreeMap;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub const PAGE_BYTES: usize = 128 << 10;

type Page = Mapped<[AtomicU64; PAGE_BYTES / 8]>;

fn new_page() -> Result<Page> {
    Page::new("crowfly_page", 1)
}

/// For a space of this many bytes.
pub fn directory(bytes: usize) -> Result<MapHandle> {
    create_array_of_maps("crowfly_pages", &new_page()?.map, bytes / PAGE_BYTES)
}

pub struct Pages {
    directory: Arc<MapHandle>,
    /// `None` for one that could not be made. It has missed a write, so it is never tried again.
    pages: BTreeMap<u32, Option<Arc<Page>>>,
}

impl Pages {
    pub fn new(directory: Arc<MapHandle>) -> Self {
        Self { directory, pages: BTreeMap::new() }
    }

    /// The offset and the length are multiples of 8. Whatever can be written is, even if this fails.
    pub fn write(&mut self, mut at: usize, mut bytes: &[u8]) -> Result<()> {
        let mut outcome = Ok(());
        while !bytes.is_empty() {
            let (number, within) = ((at / PAGE_BYTES) as u32, at % PAGE_BYTES);
            let (here, rest) = bytes.split_at(bytes.len().min(PAGE_BYTES - within));
            let page = self
                .pages
                .entry(number)
                .or_insert_with(|| add(&self.directory, number).map_err(|error| outcome = Err(error)).ok());
            for (to, word) in page.iter().flat_map(|page| &page[within / 8..]).zip(here.as_chunks().0) {
                to.store(u64::from_ne_bytes(*word), Relaxed);
            }
            (at, bytes) = (at + here.len(), rest);
        }
        outcome
    }
}

/// Adding to the directory takes effect at once, but the call then waits milliseconds for every running program to
/// end. A repair of the FIB may be next in line, so another thread does the waiting.
fn add(directory: &Arc<MapHandle>, number: u32) -> Result<Arc<Page>> {
    let (page, key) = (Arc::new(new_page()?), number.to_ne_bytes());
    let (to, added) = (directory.clone(), page.clone());
    let adding = std::thread::Builder::new()
        .name("add-page".into())
        .spawn(move || to.update(&key, &added.map.as_fd().as_raw_fd().to_ne_bytes(), MapFlags::ANY))?;
    loop {
        let has_ended = adding.is_finished();
        if directory.lookup(&key, MapFlags::ANY)?.is_some() {
            return Ok(page);
        }
        ensure!(!has_ended, "the kernel refused a page");
        std::thread::sleep(std::time::Duration::from_micros(20));
    }
}
