//! Giving packets to the kernel, through a TAP device that goes with the process.
//!
//! It is named after the table that the router serves, which also keeps a second router away from that table.

use crate::dataplane::bpf::objects;
use crate::dataplane::tables::Tables;
use crate::host::link::change;
use crate::host::nic::device;
use crate::host::table::{self, Table};
use crate::net::IfIndex;
use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::net::if_::if_nametoindex;
use std::fs::File;
use std::io::{IoSlice, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// For a router that has just been killed to go.
const PATIENCE: Duration = Duration::from_secs(2);

pub struct HandBack {
    tap: File,
    program: OwnedFd,
    index: AtomicU32,
    table: Table,
}

fn create_tap(table: &Table) -> Result<File> {
    let tap = File::options().read(true).write(true).open("/dev/net/tun");
    let tap = tap.context("cannot open /dev/net/tun: run `modprobe tun`, and let this user read and write it")?;
    let mut request = device::request(&table::hand_back(table.id));
    request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_TUN_EXCL) as i16;
    let started = Instant::now();
    loop {
        // SAFETY: the kernel reads and writes one `ifreq`.
        match Errno::result(unsafe { libc::ioctl(tap.as_raw_fd(), libc::TUNSETIFF, &mut request) }) {
            Err(Errno::EBUSY) if started.elapsed() < PATIENCE => std::thread::sleep(Duration::from_millis(10)),
            Err(Errno::EBUSY) => {
                bail!("another crowfly is already running in this network namespace, for {table}: stop it first")
            }
            created => return created.map(|_| tap).context("cannot create a TAP device"),
        }
    }
}

impl HandBack {
    pub fn new(tables: &Tables, table: &Table) -> Result<Self> {
        let program = objects::load_hand_back(&tables.maps())?;
        let hand_back = Self { program, tap: create_tap(table)?, index: 0.into(), table: table.clone() };
        hand_back.set_up().map(|()| hand_back)
    }

    pub fn name(&self) -> String {
        table::hand_back(self.table.id)
    }

    fn hook(&self) -> libbpf_rs::TcHook {
        let mut builder = libbpf_rs::TcHookBuilder::new(self.program.as_fd());
        builder.ifindex(self.index.load(Relaxed) as i32).handle(1).priority(1).replace(true).hook(libbpf_rs::TC_INGRESS)
    }

    fn set_up(&self) -> Result<()> {
        let index = if_nametoindex(&*self.name())?;
        self.index.store(index, Relaxed);
        let attached = self.hook().create().and_then(|mut hook| hook.attach());
        attached.context("cannot attach a tc program: run `modprobe -a sch_ingress cls_bpf`")?;
        // It only receives, so it needs no address and should announce nothing.
        let _ = std::fs::write(format!("/proc/sys/net/ipv6/conf/{}/disable_ipv6", self.name()), "1");
        Ok(change::set_enabled(IfIndex(index), true)?)
    }

    /// Returns what was wrong, if anything was.
    pub fn repair(&self) -> Result<Option<&'static str>> {
        let fault = if if_nametoindex(&*self.name()) != Ok(self.index.load(Relaxed)) {
            // The workers go on writing to the same descriptor.
            // SAFETY: both descriptors are open, and `self.tap` stays so.
            Errno::result(unsafe {
                libc::dup3(create_tap(&self.table)?.as_raw_fd(), self.tap.as_raw_fd(), libc::O_CLOEXEC)
            })?;
            "was deleted, renamed or moved"
        } else if !device::is_enabled(&self.name()) {
            "was set down"
        } else if self.hook().replace(false).query().is_err() {
            "lost its tc filter"
        } else {
            return Ok(None);
        };
        self.set_up().map(|()| Some(fault))
    }

    /// The frame arrives on the port in `slot`. See `ebpf/programs/hand_back.bpf.c`.
    pub fn send(&self, slot: u8, first: &[u8], rest: &[&[u8]]) -> bool {
        let trailer = [slot];
        let parts = [first].into_iter().chain(rest.iter().copied()).chain([&trailer[..]]);
        let parts: smallvec::SmallVec<[IoSlice<'_>; 8]> = parts.map(IoSlice::new).collect();
        (&self.tap).write_vectored(&parts).is_ok()
    }
}
