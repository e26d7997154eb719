//! The XDP program on maps that a test or a benchmark prepares, run by the kernel on frames that go nowhere.

use super::attachment::Attachment;
use super::driver_table::DriverTable;
use super::maps::Maps;
use super::mode::Forwarder;
use crate::config::Engine;
use crate::fib::INTERFACES;
use crate::filter::Filter;
use crate::forward::filtering::Filtering;
use crate::forward::interfaces::Interfaces;
use crate::net::IfIndex;
use anyhow::Result;
use libbpf_rs::libbpf_sys;
use nix::errno::Errno;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// The program of the port in slot 0. Every port takes redirects.
pub struct Rehearsal {
    maps: Maps,
    attachment: Attachment,
    pub table: DriverTable,
}

pub struct Run {
    /// Such as `XDP_REDIRECT`.
    pub action: u32,
    pub frame: Vec<u8>,
    /// The mean of one pass.
    pub time: Duration,
}

impl Rehearsal {
    pub fn new(mtu: u16) -> Result<Self> {
        let maps = Maps::new(Engine::Xdp)?;
        for port in &maps.shared.ports {
            port.ifindex.store(1, Relaxed);
            port.mtu.store(mtu, Relaxed);
            port.redirect_buffers.store(1, Relaxed);
            port.forwarder.store(Forwarder::Driver as u8, Relaxed);
        }
        maps.shared.note_ipv6_routes();
        maps.shared.longest_ipv6.store(u16::MAX.into(), Relaxed);
        let attachment = Attachment::load(&maps, IfIndex(0), 0, true, false)?;
        attachment.start(&maps)?;
        Ok(Self { table: DriverTable::new(maps.table.clone(), maps.pages.clone()), maps, attachment })
    }

    /// The table, with counters for the interfaces whose numbers are below `count`.
    pub fn interfaces(&self, count: usize) -> Result<&Interfaces> {
        (0..count.min(INTERFACES)).try_for_each(|number| self.maps.counts.prepare(number as u16))?;
        Ok(&self.maps.shared.interfaces)
    }

    /// Returns the same for a pipeline that counts as thread 0.
    pub fn set_filters(&self, bindings: super::filters::Bindings) -> Option<Arc<Filtering>> {
        self.maps.filters.set(bindings, &self.maps.shared.interfaces, 1);
        self.maps.filters.current.load_full()
    }

    pub fn hits(&self, filter: &Arc<Filter>) -> Vec<u64> {
        self.maps.filters.hits(filter)
    }

    /// Each pass gets the frame as the last has left it.
    pub fn run(&self, frame: &[u8], passes: i32) -> Result<Run> {
        let mut result = vec![0; frame.len() + 256];
        let mut options = libbpf_sys::bpf_test_run_opts {
            sz: size_of::<libbpf_sys::bpf_test_run_opts>() as _,
            data_in: frame.as_ptr().cast(),
            data_size_in: frame.len() as u32,
            data_out: result.as_mut_ptr().cast(),
            data_size_out: result.len() as u32,
            repeat: passes,
            ..Default::default()
        };
        // SAFETY: the options give the true lengths of both buffers.
        Errno::result(unsafe {
            libbpf_sys::bpf_prog_test_run_opts(self.attachment.program.as_raw_fd(), &mut options).max(-1)
        })?;
        result.truncate(options.data_size_out as usize);
        Ok(Run { action: options.retval, frame: result, time: Duration::from_nanos(options.duration.into()) })
    }
}
