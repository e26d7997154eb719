//! Where the XDP programs count. Each CPU has its own counts, so pages of them are added as interfaces come.

use crate::dataplane::bpf::maps::{Named, create_array_of_maps, create_map};
use crate::fib::{INTERFACES, SLOTS};
use crate::forward::OUTCOMES;
use anyhow::Result;
use bytemuck::{Pod, Zeroable};
use libbpf_rs::{MapCore, MapFlags, MapHandle, MapType};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::OnceLock;

include!("layouts/counts.rs");

const PAGES: usize = INTERFACES / SLOTS;

pub struct CountPages {
    /// For the ports' own interfaces.
    first: MapHandle,
    directory: MapHandle,
    more: [OnceLock<MapHandle>; PAGES],
}

fn new_page() -> Result<MapHandle> {
    create_map(MapType::PercpuArray, "crowfly_counts", 4, size_of::<CountPage>(), 2, 0)
}

impl CountPages {
    pub fn new() -> Result<Self> {
        let first = new_page()?;
        let directory = create_array_of_maps("crowfly_counted", &first, PAGES)?;
        Ok(Self { first, directory, more: std::array::from_fn(|_| OnceLock::new()) })
    }

    pub fn maps(&self) -> [Named<'_>; 2] {
        [("counts", &self.first), ("count_pages", &self.directory)]
    }

    /// Makes sure that an interface can be counted. A new page takes some milliseconds.
    pub fn prepare(&self, interface: u16) -> Result<()> {
        let number = usize::from(interface) / SLOTS;
        if number > 0 && self.more[number].get().is_none() {
            let page = new_page()?;
            let (key, value) = ((number as u32).to_ne_bytes(), page.as_fd().as_raw_fd().to_ne_bytes());
            self.directory.update(&key, &value, MapFlags::ANY)?;
            self.more[number].get_or_init(|| page);
        }
        Ok(())
    }

    /// The sums over all CPUs for the interfaces of one page. `which` is [`OF_PACKETS`] or [`OF_BYTES`].
    pub fn read(&self, number: usize, which: u32) -> Vec<Counts> {
        let page = if number == 0 { Some(&self.first) } else { self.more[number].get() };
        let mut sums = vec![Counts::zeroed(); SLOTS];
        for cpu in
            page.and_then(|page| page.lookup_percpu(&which.to_ne_bytes(), MapFlags::ANY).ok()?).unwrap_or_default()
        {
            let words = bytemuck::cast_slice_mut::<_, u64>(&mut sums).iter_mut().zip(cpu.as_chunks().0);
            words.for_each(|(sum, count)| *sum += u64::from_ne_bytes(*count));
        }
        sums
    }
}
