//! Making BPF maps, and mapping an array into this process's memory.

use crate::net::octets;
use anyhow::Result;
use bytemuck::Zeroable;
use libbpf_rs::{MapCore, MapHandle, MapType, libbpf_sys};
use memmap2::{MmapOptions, MmapRaw};
use std::marker::PhantomData;
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd};

fn options(map_flags: u32) -> libbpf_sys::bpf_map_create_opts {
    libbpf_sys::bpf_map_create_opts {
        sz: size_of::<libbpf_sys::bpf_map_create_opts>() as _,
        map_flags,
        ..Default::default()
    }
}

/// A map, with the name by which the programs declare it.
pub type Named<'a> = (&'static str, &'a MapHandle);

pub fn create_map(kind: MapType, name: &str, key: usize, value: usize, count: usize, flags: u32) -> Result<MapHandle> {
    Ok(MapHandle::create(kind, Some(name), key as u32, value as u32, count as u32, &options(flags))?)
}

/// An array with room for `count` maps like `model`.
pub fn create_array_of_maps(name: &str, model: &MapHandle, count: usize) -> Result<MapHandle> {
    let options = libbpf_sys::bpf_map_create_opts { inner_map_fd: model.as_fd().as_raw_fd() as u32, ..options(0) };
    Ok(MapHandle::create(MapType::ArrayOfMaps, Some(name), 4, 4, count as u32, &options)?)
}

/// An address in words, as the program reads it from a packet. One of IPv4 fills the first.
pub fn as_read(address: IpAddr) -> [u32; 4] {
    let mut words = [0; 4];
    words.iter_mut().zip(octets(address).as_chunks().0).for_each(|(word, bytes)| *word = u32::from_le_bytes(*bytes));
    words
}

/// A BPF array in this process's memory. `T` is made of atomics, as both sides write to it.
pub struct Mapped<T> {
    pub map: MapHandle,
    memory: MmapRaw,
    count: usize,
    elements: PhantomData<T>,
}

impl<T: Zeroable + Sync> Mapped<T> {
    pub fn new(name: &str, count: usize) -> Result<Self> {
        Self::with_flags(name, count, 0)
    }

    pub fn with_flags(name: &str, count: usize, flags: u32) -> Result<Self> {
        const { assert!(size_of::<T>().is_multiple_of(8), "the kernel would pad the elements") };
        let map = create_map(MapType::Array, name, 4, size_of::<T>(), count, libbpf_sys::BPF_F_MMAPABLE | flags)?;
        Self::of(map, count)
    }

    /// For an array that was made to be mapped.
    pub fn of(map: MapHandle, count: usize) -> Result<Self> {
        anyhow::ensure!(map.value_size() as usize == size_of::<T>() && count <= map.max_entries() as usize);
        let memory = MmapOptions::new().len(size_of::<T>() * count).map_raw(map.as_fd().as_raw_fd())?;
        Ok(Self { map, memory, count, elements: PhantomData })
    }

    pub fn elements(&self) -> &[T] {
        // SAFETY: the mapping is page-aligned, starts as zeroes, and holds `count` elements, each of
        // which is valid whatever a program writes into it.
        unsafe { std::slice::from_raw_parts(self.memory.as_ptr().cast(), self.count) }
    }
}

impl<T: Zeroable + Sync> std::ops::Deref for Mapped<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.elements()[0]
    }
}

/// One structure that most routers never use. Mapping it makes all of it resident, so that waits for its first use.
pub struct LazilyMapped<T> {
    pub map: MapHandle,
    mapped: std::sync::OnceLock<Mapped<T>>,
}

impl<T: Zeroable + Sync> LazilyMapped<T> {
    pub fn new(name: &str) -> Result<Self> {
        let map = create_map(MapType::Array, name, 4, size_of::<T>(), 1, libbpf_sys::BPF_F_MMAPABLE)?;
        Ok(Self { map, mapped: Default::default() })
    }

    /// `None` while it has never been used.
    #[inline(always)]
    pub fn get(&self) -> Option<&T> {
        self.mapped.get().map(|mapped| &**mapped)
    }

    pub fn get_or_map(&self) -> Result<&T> {
        if let Some(table) = self.get() {
            return Ok(table);
        }
        let mapped = Mapped::of(MapHandle::try_from(&self.map)?, 1)?;
        Ok(self.mapped.get_or_init(|| mapped))
    }
}
