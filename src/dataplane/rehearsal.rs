//! The XDP program on tables that a test or a benchmark prepares, run by the kernel on frames that go nowhere.

pub use super::bpf::margin::{Margin, loaded_length};
pub use super::bpf::objects::port_object;

use super::bpf::{Variant, objects};
use super::observe::trace;
use super::tables::counts::OF_PACKETS;
use super::tables::filters::Bindings;
use super::tables::ports::{Offloads, PortFacts};
use super::tables::sockets::SocketTable;
use super::tables::{Tables, Writers};
use super::xsk::socket;
use crate::fib::{Compiler, Fib, INTERFACES, MAX_PORTS};
use crate::filter::Filter;
use crate::firewall::Tuple;
use crate::forward::Outcome;
use crate::forward::filtering::Filtering;
use crate::forward::interfaces::Interfaces;
use crate::forward::trace::Trace;
use crate::host::netfilter::conntrack;
use crate::host::nic::netdev::Redirects;
use crate::kernel_path::Classes;
use crate::net::{IfIndex, MacAddr};
use crate::plan::{Features, Forwarder};
use anyhow::Result;
use libbpf_rs::{OpenObject, libbpf_sys};
use nix::errno::Errno;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

/// The flags that the programs are compiled with, and the folders of the headers that lie outside the repository.
pub const COMPILER_FLAGS: &str = env!("BPF_FLAGS");
pub const HEADER_FOLDERS: [&str; 2] = [env!("OUT_DIR"), env!("BPF_INCLUDE")];

/// The program of the port in slot 0. Every port takes redirects, and has the index that is one more than its slot.
pub struct Rehearsal {
    tables: Arc<Tables>,
    pub writers: Writers,
    pub port: PortFacts,
    sockets: SocketTable,
    program: Option<OwnedFd>,
    _lifeline: OwnedFd,
}

pub struct Run {
    /// Such as `XDP_REDIRECT`.
    pub action: u32,
    pub frame: Vec<u8>,
    /// The mean of one pass.
    pub time: Duration,
}

impl Rehearsal {
    /// With no program yet.
    pub fn unloaded(mtu: u16) -> Result<Self> {
        let (tables, mut writers) = Tables::create(Compiler::new(0).published(), 1)?;
        let port = PortFacts {
            index: IfIndex(1),
            mac: MacAddr::default(),
            mtu,
            longest: 0,
            capacity: 0,
            most_backlog: 0,
            redirects: Redirects::Linear,
            redirect_cpus: None,
            forwarder: Forwarder::Driver,
            generic: false,
            offloads: Offloads::None,
        };
        (0..MAX_PORTS as u8)
            .for_each(|slot| writers.ports.set(slot, &PortFacts { index: IfIndex(u32::from(slot) + 1), ..port }));
        writers.locals.note_ipv6_is_known();
        writers
            .detours
            .set_classes(Classes::of(&crate::kernel_path::Decision { covers_ipv6: true, ..Default::default() }));
        let (sockets, lifeline) = (SocketTable::new()?, socket::lifeline()?);
        sockets.start(lifeline.as_fd())?;
        Ok(Self { tables, writers, port, sockets, program: None, _lifeline: lifeline })
    }

    pub fn new(mtu: u16, features: Features) -> Result<Self> {
        let mut rehearsal = Self::unloaded(mtu)?;
        rehearsal.load(rehearsal.open(port_object(features), features, None)?).map(|()| rehearsal)
    }

    /// A variant of the port's program in a compiled `object`.
    pub fn open(&self, object: &[u8], features: Features, bound_to: Option<IfIndex>) -> Result<OpenObject> {
        if features.contains(Features::FLOWS) {
            // Any question about a connection has the kernel load that module.
            conntrack::find(0, Tuple::of_words(false, Default::default()));
        }
        let maps = self.tables.maps_of_port(features, &self.sockets)?;
        objects::open_port(object, Variant { slot: 0, features: features.bits() }, bound_to, &maps)
    }

    pub fn load(&mut self, object: OpenObject) -> Result<()> {
        self.program = Some(objects::load_program(object)?);
        Ok(())
    }

    pub fn program(&self) -> &OwnedFd {
        self.program.as_ref().expect("a program has been loaded")
    }

    /// Gives both engines all that the compiler has, and returns its FIB.
    pub fn publish(&mut self, compiler: &mut Compiler) -> Arc<Fib> {
        std::iter::from_fn(|| compiler.commit()).for_each(|commit| self.writers.routes.apply(&commit));
        self.tables.fib.store(compiler.published().load_full());
        self.tables.fib.load_full()
    }

    /// The table, with counters for the interfaces whose numbers are below `count`.
    pub fn interfaces(&self, count: usize) -> Result<&Interfaces> {
        (0..count.min(INTERFACES)).try_for_each(|number| self.tables.counts.prepare(number as u16))?;
        Ok(&self.tables.interfaces)
    }

    /// Returns the same for a pipeline that counts as thread 0.
    pub fn set_filters(&mut self, bindings: Bindings) -> Option<Arc<Filtering>> {
        self.writers.filters.set(bindings, &self.tables.interfaces);
        self.tables.filters.in_force().clone()
    }

    pub fn for_pipeline(&self) -> (Arc<Fib>, Option<Arc<Filtering>>) {
        (self.tables.fib.load_full(), self.tables.filters.in_force().clone())
    }

    /// By rule, and then for malformed packets.
    pub fn hits(&self, filter: &Arc<Filter>) -> Vec<u64> {
        filter.by_rule(&self.tables.filters.hits().of(filter)).iter().map(|it| it.hits).collect()
    }

    /// What the Rust stages make of a frame.
    pub fn trace(&self, frame: &[u8]) -> Trace {
        trace::of_frame(&self.tables, 0, frame, |_, _| None)
    }

    /// How often the program has counted each outcome, on the interfaces of the first two pages.
    pub fn outcomes(&self) -> Vec<(Outcome, u64)> {
        let counts = [0, 1].map(|page| self.tables.counts.read(page, OF_PACKETS)).concat();
        Outcome::ALL.iter().map(|it| (*it, counts.iter().map(|counts| counts.outcomes[*it as usize]).sum())).collect()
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
        Errno::result(unsafe { libbpf_sys::bpf_prog_test_run_opts(self.program().as_raw_fd(), &mut options).max(-1) })?;
        result.truncate(options.data_size_out as usize);
        Ok(Run { action: options.retval, frame: result, time: Duration::from_nanos(options.duration.into()) })
    }
}
