//! Which CPUs the workers may use, and which are near a NIC.

use nix::sched::{CpuSet, sched_getaffinity};

pub fn allowed() -> Vec<usize> {
    let set = sched_getaffinity(nix::unistd::Pid::from_raw(0));
    set.map_or(vec![0], |set| (0..CpuSet::count()).filter(|cpu| set.is_set(*cpu) == Ok(true)).collect())
}

/// Reads a list such as `0-3,8`. A missing file is an empty list.
pub fn listed_in(path: &str) -> Vec<usize> {
    let text = std::fs::read_to_string(path).unwrap_or_default();
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse().ok()?..=last.parse::<usize>().ok()?.min(CpuSet::count()))
    };
    text.trim().split(',').filter_map(range).flatten().collect()
}

pub fn online() -> Vec<usize> {
    listed_in("/sys/devices/system/cpu/online")
}

/// Those of the NUMA node of the device at this bus address. Empty for a virtual device.
pub fn near(bus: &str) -> Vec<usize> {
    listed_in(&format!("/sys/bus/pci/devices/{bus}/local_cpulist"))
}

/// A CPU for each of `wanted` workers, as far as there are any. The first allowed one is left to the
/// kernel and the control thread, and those that are `near` a port come first.
pub fn choose(allowed: &[usize], near: &[usize], wanted: usize) -> Vec<usize> {
    let mut cpus = allowed[usize::from(allowed.len() > 1)..].to_vec();
    cpus.sort_by_key(|cpu| !near.contains(cpu));
    cpus.truncate(wanted.max(1));
    cpus
}
