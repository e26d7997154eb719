//! The XDP program on a port.
//!
//! Many drivers reset a port when it gets its first program or loses its last, but not when one replaces another.
//! So the program is not tied to this process. When the process ends the program passes everything to the kernel,
//! and the next run replaces it. A mark on the interface says that it is crowfly's.

use super::mapped::{Mapped, create_map};
use super::maps::{KERNELS_REASON, Maps};
use super::shared::{Backlog, LIFELINE, MAX_QUEUES};
use crate::host::marks::{self, Kind};
use crate::host::xdp;
use crate::net::IfIndex;
use anyhow::{Context, Result, bail};
use libbpf_rs::{MapCore, MapFlags, MapHandle, MapType, libbpf_sys};
use nix::errno::Errno;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

/// A program that has been loaded for a port. It does nothing until [`Self::start`], or after it is dropped.
pub struct Attachment {
    interface: IfIndex,
    pub program: OwnedFd,
    pub native: bool,
    pub backlogs: Arc<Mapped<Backlog>>,
    sockets: MapHandle,
}

impl Attachment {
    pub fn load(maps: &Maps, interface: IfIndex, slot: u8, native: bool, reads_tags: bool) -> Result<Self> {
        let backlogs = Arc::new(Mapped::<Backlog>::new("crowfly_backlog", MAX_QUEUES as usize)?);
        let sockets = create_map(MapType::Xskmap, "crowfly_sockets", 4, 4, MAX_QUEUES as usize + 1, 0)?;
        let own = [("backlogs", &backlogs.map), ("sockets", &sockets)];
        let program = maps.load_port(slot, reads_tags.then_some(interface), &own)?;
        Ok(Self { interface, program, native, backlogs, sockets })
    }

    /// Puts it on the interface, in the place of any earlier program of crowfly's.
    pub fn attach(&self) -> Result<()> {
        let present = xdp::program(self.interface)?;
        match present {
            Some(program) if !program.is_ours => bail!(Foreign),
            Some(program) if program.native != self.native => detach(self.interface)?,
            _ => {}
        }
        // Marked first, so that a crash cannot leave a program that the next run takes for a stranger's.
        let id = libbpf_rs::Program::id_from_fd(self.program.as_fd())?;
        let mark = marks::add(self.interface, Kind::Program, id).context("cannot give it an alternative name")?;
        let exclusive = if present.is_none() { libbpf_sys::XDP_FLAGS_UPDATE_IF_NOEXIST } else { 0 };
        set_program(self.interface, self.program.as_raw_fd(), self.native, exclusive)
            .inspect_err(|_| drop(mark.remove(self.interface)))?;
        remove_marks(self.interface, Some(id))
    }

    pub fn add_socket(&self, queue: u32, socket: BorrowedFd<'_>) -> Result<()> {
        Ok(self.sockets.update(&queue.to_ne_bytes(), &socket.as_raw_fd().to_ne_bytes(), MapFlags::ANY)?)
    }

    pub fn start(&self, maps: &Maps) -> Result<()> {
        self.add_socket(LIFELINE, maps.lifeline.as_fd())
    }

    /// From here on the program passes every frame to the kernel.
    pub fn stop(&self) {
        let _ = self.sockets.delete(&LIFELINE.to_ne_bytes());
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        self.stop();
    }
}

#[derive(Debug, thiserror::Error)]
#[error(
    "another XDP program is attached: stop its owner, remove it with `ip link set … xdp off`, or set `port: false`"
)]
pub struct Foreign;

/// Whether the kernel refused because an interface on top of this one has a program.
pub fn is_covered(error: &anyhow::Error) -> bool {
    error.downcast_ref() == Some(&Errno::EEXIST)
}

/// Takes crowfly's program off the interface, whichever run attached it.
pub fn detach(interface: IfIndex) -> Result<()> {
    if let Some(program) = xdp::program(interface)?.filter(|program| program.is_ours) {
        set_program(interface, -1, program.native, 0)?;
    }
    remove_marks(interface, None)
}

fn remove_marks(interface: IfIndex, but: Option<u32>) -> Result<()> {
    let marks = marks::read(interface, Kind::Program)?;
    Ok(marks.iter().filter(|mark| Some(mark.value) != but).try_for_each(|mark| mark.remove(interface))?)
}

fn set_program(interface: IfIndex, program: i32, native: bool, flags: u32) -> Result<()> {
    let mode = if native { libbpf_sys::XDP_FLAGS_DRV_MODE } else { libbpf_sys::XDP_FLAGS_SKB_MODE };
    KERNELS_REASON.take();
    // SAFETY: the options may be null, and the rest are numbers.
    let result = unsafe { libbpf_sys::bpf_xdp_attach(interface.0 as i32, program, mode | flags, std::ptr::null()) };
    match KERNELS_REASON.take() {
        _ if result >= 0 => Ok(()),
        Some(reason) => Err(Errno::from_raw(-result)).context(reason),
        None => Err(Errno::from_raw(-result).into()),
    }
}

/// Has the kernel check the programs, without attaching any.
pub fn try_programs() -> Result<()> {
    let maps = Maps::new(crate::config::Engine::Auto)?;
    maps.load_hand_back()?;
    Attachment::load(&maps, IfIndex(0), 0, true, false).map(drop)
}
