//! Which CPUs the workers may use, and how they lie to each other and to a NIC.

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use std::collections::BTreeSet;

/// For the process, whichever thread asks.
pub fn allowed() -> Vec<usize> {
    let set = sched_getaffinity(Pid::this());
    set.map_or(vec![0], |set| (0..CpuSet::count()).filter(|cpu| set.is_set(*cpu) == Ok(true)).collect())
}

/// Keeps the calling thread on these.
pub fn run_on(cpus: &[usize]) -> nix::Result<()> {
    let mut set = CpuSet::new();
    cpus.iter().try_for_each(|cpu| set.set(*cpu))?;
    sched_setaffinity(Pid::from_raw(0), &set)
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

/// Those that take the interrupts of the device at this bus address.
pub fn interrupted_by(bus: &str) -> BTreeSet<usize> {
    let interrupts = std::fs::read_dir(format!("/sys/bus/pci/devices/{bus}/msi_irqs")).into_iter().flatten().flatten();
    interrupts
        .flat_map(|it| listed_in(&format!("/proc/irq/{}/effective_affinity_list", it.file_name().display())))
        .collect()
}

/// The physical core of a CPU, named by its first CPU.
pub fn core_of(cpu: usize) -> usize {
    listed_in(&format!("/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list")).first().map_or(cpu, |it| *it)
}

pub fn node_of(cpu: usize) -> Option<u32> {
    let mut entries = std::fs::read_dir(format!("/sys/devices/system/cpu/cpu{cpu}")).ok()?.flatten();
    entries.find_map(|entry| entry.file_name().to_str()?.strip_prefix("node")?.parse().ok())
}

#[derive(Clone, Copy, Debug)]
pub struct Cpu {
    pub number: usize,
    pub core: usize,
    /// It is on the NUMA node of a port.
    pub is_near: bool,
    /// It takes a port's interrupts.
    pub is_interrupted: bool,
}

/// A CPU for each of `wanted` workers, as far as there are cores: two workers on one core are no faster than one.
/// The first core is left to the kernel and the control thread. Those near a port come first, and among them
/// those that its interrupts leave alone.
pub fn choose(allowed: &[Cpu], wanted: usize) -> Vec<usize> {
    let (Some(first), Some(last)) = (allowed.first(), allowed.last()) else { return vec![0] };
    let shares_core_with_interrupts = |cpu: &Cpu| allowed.iter().any(|it| it.core == cpu.core && it.is_interrupted);
    let mut ranked = allowed.to_vec();
    ranked.sort_by_cached_key(|cpu| (!cpu.is_near, shares_core_with_interrupts(cpu), cpu.is_interrupted));
    let mut taken = BTreeSet::from([first.core]);
    let chosen = Vec::from_iter(ranked.iter().filter(|cpu| taken.insert(cpu.core)).take(wanted).map(|cpu| cpu.number));
    if chosen.is_empty() { vec![last.number] } else { chosen }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// CPUs n and n + `cores` are one core.
    fn machine(cores: usize, near: &[usize], interrupted: &[usize]) -> Vec<Cpu> {
        let cpu = |number| {
            let core = number % cores;
            Cpu { number, core, is_near: near.contains(&core), is_interrupted: interrupted.contains(&number) }
        };
        (0..2 * cores).map(cpu).collect()
    }

    #[test]
    fn no_worker_shares_a_core_with_another_or_with_the_control_thread() {
        assert_eq!(choose(&machine(4, &[], &[]), 8), [1, 2, 3]);
        assert_eq!(choose(&machine(1, &[], &[]), 8), [1]);
    }

    #[test]
    fn workers_keep_to_the_ports_node_and_away_from_its_interrupts() {
        assert_eq!(choose(&machine(8, &[4, 5, 6, 7], &[4, 13]), 5), [6, 7, 5, 12, 1]);
    }
}
