//! Giving freed memory back to the kernel.

#![allow(unsafe_code)]

/// The allocator keeps what is freed amid what is still in use, such as the queues of a large database exchange.
pub fn give_back() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it only releases pages that hold no allocation.
    unsafe {
        libc::malloc_trim(0)
    };
}

/// The bytes that this process can still take: the least of the machine's, its control group's and its own limit.
pub fn available_memory() -> u64 {
    let read = |path: &str| std::fs::read_to_string(path).unwrap_or_default();
    let free = read("/proc/meminfo").lines().find_map(|line| {
        line.strip_prefix("MemAvailable:")?.trim_end_matches("kB").trim().parse().ok().map(|kb: u64| kb << 10)
    });
    let group = read("/proc/self/cgroup")
        .lines()
        .find_map(|line| read(&format!("/sys/fs/cgroup{}/memory.max", line.strip_prefix("0::")?)).trim().parse().ok());
    let own = nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_AS).ok().map(|(soft, _)| soft);
    [free, group, own].into_iter().flatten().min().unwrap_or(u64::MAX)
}
