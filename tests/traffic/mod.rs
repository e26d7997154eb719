//! Traffic for tests and benchmarks. Everything here opens in the calling thread's network
//! namespace, and may then be used from any thread.

pub mod filters;
mod frame;
mod ipv6;
pub mod layers;
mod tap;
mod tester;
mod xdp;

pub use frame::{Datagram, Frame, Mac, checksum, ethernet};
pub use ipv6::Ipv6Packet;
pub use tap::{Sender, Tap};
pub use tester::{Laps, Load, Tester};
pub use xdp::XdpProgram;

/// Keeps the calling thread, and whatever it starts, on one CPU.
pub fn pin_to(cpu: usize) -> nix::Result<()> {
    crowfly::internals::host::cpus::run_on(&[cpu])
}

/// The CPUs that the calling thread may use.
pub fn allowed_cpus() -> nix::Result<Vec<usize>> {
    let allowed = nix::sched::sched_getaffinity(nix::unistd::Pid::from_raw(0))?;
    Ok((0..nix::sched::CpuSet::count()).filter(|cpu| allowed.is_set(*cpu) == Ok(true)).collect())
}
