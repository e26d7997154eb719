//! Loading the BPF programs, and the maps that they share.

use super::count_pages::CountPages;
use super::filters::Filters;
use super::mapped::{Mapped, create_map};
use super::shared::{Shared, Table};
use super::{detours, pages};
use crate::config::Engine;
use crate::host::device;
use crate::net::IfIndex;
use anyhow::{Context, Result, ensure};
use libbpf_rs::{
    AsRawLibbpf, Link, MapCore, MapFlags, MapHandle, MapType, Object, ObjectBuilder, OpenObject, PrintLevel, Program,
    libbpf_sys,
};
use std::cell::Cell;
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

const PORT_OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/port.o"));
const HAND_BACK_OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/hand_back.o"));
const DROPS_OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/drops.o"));
const MOST_LOCALS: usize = 1 << 14;
const CAPTURE_BYTES: usize = 4 << 20;

thread_local! {
    /// The kernel's words for the last netlink request that it refused libbpf, which only prints them.
    pub static KERNELS_REASON: Cell<Option<String>> = const { Cell::new(None) };
}

fn print(_: PrintLevel, message: String) {
    tracing::debug!("{}", message.trim_end());
    if let Some((_, reason)) = message.split_once("Kernel error message: ") {
        KERNELS_REASON.set(Some(reason.trim_end().to_owned()));
    }
}

/// What the programs of all ports share.
pub struct Maps {
    pub shared: Mapped<Shared>,
    pub table: Arc<Mapped<Table>>,
    pub pages: Arc<MapHandle>,
    pub detours: MapHandle,
    pub counts: CountPages,
    pub filters: Filters,
    pub more_locals: MapHandle,
    pub captures: MapHandle,
    /// While a port's map of sockets holds this, its program is at work.
    pub lifeline: OwnedFd,
    /// Without this the verifier skips the code of the `xdp` engine, which is most of the time that loading takes.
    may_forward: bool,
}

impl Maps {
    pub fn new(engine: Engine) -> Result<Self> {
        libbpf_rs::set_print(Some((PrintLevel::Warn, print)));
        let shared = Mapped::<Shared>::new("crowfly_shared", 1)?;
        shared.namespace.store(device::namespace_cookie(), Relaxed);
        Ok(Self {
            shared,
            table: Arc::new(Mapped::new("crowfly_table", 1)?),
            pages: Arc::new(pages::directory()?),
            detours: detours::prefix_map()?,
            counts: CountPages::new()?,
            filters: Filters::new()?,
            more_locals: create_map(MapType::Hash, "crowfly_locals", 4, 1, MOST_LOCALS, libbpf_sys::BPF_F_NO_PREALLOC)?,
            captures: create_map(MapType::RingBuf, "crowfly_capture", 0, 0, CAPTURE_BYTES, 0)?,
            lifeline: super::socket::lifeline().context("cannot open an AF_XDP socket")?,
            may_forward: engine != Engine::AfXdp,
        })
    }

    /// Tells the programs this host's addresses.
    pub fn set_locals(&self, addresses: impl Iterator<Item = IpAddr>) {
        let mut more = self.shared.set_locals(addresses);
        self.shared.has_more_locals.store((!more.is_empty()).into(), Relaxed);
        let is_gone = |key: &Vec<u8>| !more.remove(&bytemuck::pod_read_unaligned(key));
        Vec::from_iter(self.more_locals.keys().filter(is_gone))
            .iter()
            .for_each(|key| drop(self.more_locals.delete(key)));
        if !more.iter().all(|key| self.more_locals.update(&key.to_ne_bytes(), &[0], MapFlags::ANY).is_ok()) {
            tracing::warn!(
                "this host has so many addresses that a packet which claims to be from one may be forwarded"
            );
        }
    }

    pub fn load_hand_back(&self) -> Result<OwnedFd> {
        only_program(&self.load(ObjectBuilder::default().open_memory(HAND_BACK_OBJECT)?, &[])?)
    }

    /// A program that asks for stripped VLAN tags can run only on the interface that it is bound to.
    pub fn load_port(&self, slot: u8, bound_to: Option<IfIndex>, own: &[(&str, &MapHandle)]) -> Result<OwnedFd> {
        let mut object = ObjectBuilder::default().open_memory(PORT_OBJECT)?;
        for mut map in object.maps_mut().filter(|map| map.name().to_string_lossy().ends_with(".rodata")) {
            map.set_initial_value(bytemuck::bytes_of(&[u32::from(slot), self.may_forward.into()]))?;
        }
        for mut program in object.progs_mut() {
            let reads_tags = program.name() == "crowfly_vlan";
            program.set_autoload(reads_tags == bound_to.is_some());
            if let Some(interface) = bound_to.filter(|_| reads_tags) {
                program.set_ifindex(interface.0);
                program.set_flags(libbpf_sys::BPF_F_XDP_DEV_BOUND_ONLY | libbpf_sys::BPF_F_XDP_HAS_FRAGS);
            }
        }
        let object = self.load(object, own)?;
        bound_to.map_or(Ok(()), |_| check_stayed_in_place(&object))?;
        only_program(&object)
    }

    /// Starts counting the redirects that an egress drops, if the kernel has the tracepoints and describes its types.
    pub fn count_drops(&self) -> Vec<Link> {
        let attach = || {
            let object = self.load(ObjectBuilder::default().open_memory(DROPS_OBJECT)?, &[])?;
            object.progs_mut().map(|program| Ok(program.attach_trace()?)).collect::<Result<Vec<_>>>()
        };
        let warn = |error: &_| tracing::warn!("what a driver drops after a redirect counts as forwarded: {error:#}");
        attach().inspect_err(warn).unwrap_or_default()
    }

    /// Gives the object the common maps and its `own`.
    fn load(&self, mut object: OpenObject, own: &[(&str, &MapHandle)]) -> Result<Object> {
        let common = [
            ("shared_map", &self.shared.map),
            ("table_map", &self.table.map),
            ("pages", &*self.pages),
            ("detours", &self.detours),
            ("counts", &self.counts.first),
            ("count_pages", &self.counts.directory),
            ("filters", &self.filters.holder),
            ("more_locals", &self.more_locals),
            ("captures", &self.captures),
        ];
        for mut declared in object.maps_mut() {
            let Some((name, map)) = common.iter().chain(own).find(|(name, _)| declared.name() == *name) else {
                continue;
            };
            // SAFETY: the pointer is to a map of the open object.
            let size = unsafe { libbpf_sys::bpf_map__value_size(declared.as_libbpf_object().as_ptr()) };
            ensure!(size == map.value_size(), "the program and the process disagree on the layout of {name}");
            declared.reuse_fd(map.as_fd())?;
        }
        object.load().context("the kernel refused the BPF program (`--log-level debug` shows why)")
    }
}

/// Linux keeps a pointer to a program that is bound to a device, and does not update it if it moves the program to make
/// it longer or to blind its constants. It then crashes when the device is deleted. Closing the program first is safe.
fn check_stayed_in_place(object: &Object) -> Result<()> {
    let program = loaded_program(object)?;
    let (mut info, mut size) = (libbpf_sys::bpf_prog_info::default(), size_of::<libbpf_sys::bpf_prog_info>() as u32);
    // SAFETY: the kernel writes at most `size` bytes.
    let result = unsafe { libbpf_sys::bpf_prog_get_info_by_fd(program.as_fd().as_raw_fd(), &mut info, &mut size) };
    let has_room =
        result == 0 && info.xlated_prog_len as usize <= program.insn_cnt() * size_of::<libbpf_sys::bpf_insn>();
    let is_blinded = std::fs::read("/proc/sys/net/core/bpf_jit_harden").is_ok_and(|value| value == b"2\n");
    ensure!(has_room && !is_blinded, "the kernel may have moved the program");
    Ok(())
}

fn only_program(object: &Object) -> Result<OwnedFd> {
    Ok(loaded_program(object)?.as_fd().try_clone_to_owned()?)
}

fn loaded_program(object: &Object) -> Result<Program<'_>> {
    object.progs().find(|program| program.autoload()).context("the BPF object is empty")
}
