//! The XDP program on a port.
//!
//! Many drivers reset a port when it gets its first program or loses its last, but not when one replaces another.
//! So the program is not tied to this process. When the process ends the program passes everything to the kernel,
//! and the next run replaces it. A mark on the interface says that it is crowfly's.

use super::objects::KERNELS_REASON;
use crate::host::link::xdp;
use crate::host::nic::marks::{self, Kind};
use crate::host::nic::shut;
use crate::net::IfIndex;
use crate::plan::FOREIGN_PROGRAM;
use anyhow::{Context, Result, bail};
use libbpf_rs::libbpf_sys;
use nix::errno::Errno;
use std::os::fd::{AsRawFd, BorrowedFd};

/// Where a program goes.
#[derive(Clone, Copy)]
pub struct Hook {
    pub interface: IfIndex,
    pub native: bool,
    /// The number of the table that the router serves.
    pub table: u32,
}

impl Hook {
    /// Puts a program there, in the place of any earlier one of crowfly's.
    pub fn attach(self, program: BorrowedFd<'_>) -> Result<()> {
        let present = xdp::program(self.interface, self.table)?;
        match present {
            Some(program) if !program.is_ours => bail!(Foreign),
            Some(program) if program.native != self.native => detach(self.interface, self.table)?,
            _ => {}
        }
        let exclusive = if present.is_none() { libbpf_sys::XDP_FLAGS_UPDATE_IF_NOEXIST } else { 0 };
        self.set_marked(program, exclusive, None)
    }

    /// Each frame meets one program or the other. This fails if `old` is no longer there.
    pub fn replace(self, old: BorrowedFd<'_>, new: BorrowedFd<'_>) -> Result<()> {
        self.set_marked(new, libbpf_sys::XDP_FLAGS_REPLACE, Some(old))
    }

    /// The mark comes first, so that a crash cannot leave a program that the next run takes for a stranger's.
    fn set_marked(self, program: BorrowedFd<'_>, flags: u32, old: Option<BorrowedFd<'_>>) -> Result<()> {
        let id = libbpf_rs::Program::id_from_fd(program)?;
        let mark = marks::add(self.interface, self.table, Kind::Program, id);
        let mark = mark.context("cannot give it an alternative name")?;
        self.set(Some(program), flags, old).inspect_err(|_| drop(mark.remove(self.interface)))?;
        remove_marks(self.interface, Some(id))
    }

    fn set(self, program: Option<BorrowedFd<'_>>, flags: u32, old: Option<BorrowedFd<'_>>) -> Result<()> {
        let mode = if self.native { libbpf_sys::XDP_FLAGS_DRV_MODE } else { libbpf_sys::XDP_FLAGS_SKB_MODE };
        let options = libbpf_sys::bpf_xdp_attach_opts {
            sz: size_of::<libbpf_sys::bpf_xdp_attach_opts>() as _,
            old_prog_fd: old.map_or(0, |old| old.as_raw_fd()),
            ..Default::default()
        };
        let (index, program) = (self.interface.0 as i32, program.map_or(-1, |program| program.as_raw_fd()));
        KERNELS_REASON.take();
        // SAFETY: the options are whole, and the rest are numbers.
        let result = unsafe { libbpf_sys::bpf_xdp_attach(index, program, mode | flags, &options) };
        match KERNELS_REASON.take() {
            _ if result >= 0 => Ok(()),
            Some(reason) => Err(Errno::from_raw(-result)).context(reason),
            None => Err(Errno::from_raw(-result).into()),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{FOREIGN_PROGRAM}")]
pub struct Foreign;

/// Whether the kernel refused because an interface on top of this one has a program.
pub fn is_covered(error: &anyhow::Error) -> bool {
    error.downcast_ref() == Some(&Errno::EEXIST)
}

/// Takes crowfly's program off the interface, whichever run attached it. On a member that is shut it stays, and passes all.
pub fn detach(interface: IfIndex, table: u32) -> Result<()> {
    if let Some(program) =
        xdp::program(interface, table)?.filter(|program| program.is_ours && !shut::is_shut(interface))
    {
        Hook { interface, native: program.native, table }.set(None, 0, None)?;
    }
    remove_marks(interface, None)
}

fn remove_marks(interface: IfIndex, but: Option<u32>) -> Result<()> {
    let marks = marks::read(interface, Kind::Program)?;
    Ok(marks.iter().filter(|mark| Some(mark.value) != but).try_for_each(|mark| mark.remove(interface))?)
}
