//! The capabilities that the router needs.

use nix::sys::resource::{Resource, getrlimit, setrlimit};

const SYS_ADMIN: u32 = 21;
const IPC_LOCK: u32 = 14;
/// Each with whether CAP_SYS_ADMIN stands in for it.
const NEEDED: [(&str, u32, bool); 4] =
    [("CAP_NET_ADMIN", 12, false), ("CAP_NET_RAW", 13, false), ("CAP_BPF", 39, true), ("CAP_PERFMON", 38, true)];
/// The packet memory of a few ports.
const LOCKED_BYTES: u64 = 256 << 20;

pub const REMEDY: &str =
    "run as root, or `sudo setcap cap_net_admin,cap_net_raw,cap_bpf,cap_perfmon,cap_ipc_lock+ep $(command -v crowfly)`";

fn has(capability: u32) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    effective.is_none_or(|set| set >> capability & 1 == 1)
}

pub fn missing() -> Vec<&'static str> {
    let lacking = NEEDED.into_iter().filter(|(_, number, implied)| !(has(*number) || (*implied && has(SYS_ADMIN))));
    lacking.map(|(name, ..)| name).collect()
}

/// Linux gives the description of a module's functions, without which no program can call them, only to such a process.
pub fn can_use_modules() -> bool {
    has(SYS_ADMIN)
}

pub fn can_lock_memory() -> bool {
    has(IPC_LOCK) || getrlimit(Resource::RLIMIT_MEMLOCK).is_ok_and(|(_, hard)| hard >= LOCKED_BYTES)
}

/// Every queue takes a descriptor, and the packet memory is locked.
pub fn raise_limits() {
    for resource in [Resource::RLIMIT_NOFILE, Resource::RLIMIT_MEMLOCK] {
        let _ = getrlimit(resource).and_then(|(_, hard)| setrlimit(resource, hard, hard));
    }
}
