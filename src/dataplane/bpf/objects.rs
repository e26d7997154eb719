//! Loading the programs that the binary embeds, with the maps that the process has made for them.

use super::maps::Named;
use super::{Variant, margin};
use crate::net::IfIndex;
use crate::plan::Features;
use anyhow::{Context, Result, ensure};
use libbpf_rs::{AsRawLibbpf, Link, MapCore, Object, ObjectBuilder, OpenObject, PrintLevel, libbpf_sys};
use std::cell::Cell;
use std::os::fd::{AsFd, OwnedFd};

const PORT_OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/port.o"));
const PORT_WITH_FLOWS_OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/port_with_flows.o"));
const TRY_FLOWS_OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/try_flows.o"));
const HAND_BACK_OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/hand_back.o"));
const DROPS_OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/drops.o"));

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

/// Gives the object those of the `maps` that it declares.
fn open(bytes: &[u8], maps: &[Named<'_>]) -> Result<OpenObject> {
    libbpf_rs::set_print(Some((PrintLevel::Warn, print)));
    let mut object = ObjectBuilder::default().open_memory(bytes)?;
    for mut declared in object.maps_mut() {
        let Some((name, map)) = maps.iter().find(|(name, _)| declared.name() == *name) else {
            // libbpf would make an empty one, which nobody writes.
            ensure!(!declared.name().to_string_lossy().starts_with(".bss."), "there is no table {:?}", declared.name());
            continue;
        };
        // SAFETY: the pointer is to a map of the open object.
        let size = unsafe { libbpf_sys::bpf_map__value_size(declared.as_libbpf_object().as_ptr()) };
        ensure!(size == map.value_size(), "the program and the process disagree on the layout of {name}");
        declared.reuse_fd(map.as_fd())?;
    }
    Ok(object)
}

fn load(object: OpenObject) -> Result<Object> {
    object.load().context("the kernel refused the BPF program (`--log-level debug` shows why)")
}

/// For an object of which one program is to be loaded.
pub fn load_program(object: OpenObject) -> Result<OwnedFd> {
    let object = load(object)?;
    let program = object.progs().find(|program| program.autoload()).context("the BPF object is empty")?;
    Ok(program.as_fd().try_clone_to_owned()?)
}

/// A program that asks for stripped VLAN tags can run only on the interface that it is `bound_to`.
pub fn open_port(bytes: &[u8], variant: Variant, bound_to: Option<IfIndex>, maps: &[Named<'_>]) -> Result<OpenObject> {
    let mut object = open(bytes, maps)?;
    for mut map in object.maps_mut().filter(|map| map.name() == ".rodata.variant") {
        map.set_initial_value(bytemuck::bytes_of(&variant))?;
    }
    for mut program in object.progs_mut() {
        let reads_tags = program.name() == "crowfly_vlan";
        program.set_autoload(reads_tags == bound_to.is_some());
        if let Some(interface) = bound_to.filter(|_| reads_tags) {
            program.set_ifindex(interface.0);
            program.set_flags(libbpf_sys::BPF_F_XDP_DEV_BOUND_ONLY | libbpf_sys::BPF_F_XDP_HAS_FRAGS);
        }
    }
    Ok(object)
}

/// The one that has a port's program with these features.
pub fn port_object(features: Features) -> &'static [u8] {
    if features.contains(Features::FLOWS) { PORT_WITH_FLOWS_OBJECT } else { PORT_OBJECT }
}

pub fn try_flows() -> Result<()> {
    load(open(TRY_FLOWS_OBJECT, &[])?).map(drop)
}

pub fn load_port(variant: Variant, bound_to: Option<IfIndex>, maps: &[Named<'_>]) -> Result<OwnedFd> {
    let object = open_port(port_object(Features::from_bits_retain(variant.features)), variant, bound_to, maps)?;
    if bound_to.is_some() {
        margin::check(&object)?;
    }
    load_program(object)
}

pub fn load_hand_back(maps: &[Named<'_>]) -> Result<OwnedFd> {
    load_program(open(HAND_BACK_OBJECT, maps)?)
}

/// Starts counting the redirects that an egress drops, if the kernel has the tracepoints and describes its types.
pub fn count_drops(maps: &[Named<'_>]) -> Vec<Link> {
    let attach = || {
        let object = load(open(DROPS_OBJECT, maps)?)?;
        object.progs_mut().map(|program| Ok(program.attach_trace()?)).collect::<Result<Vec<_>>>()
    };
    let warn = |error: &_| tracing::warn!("what a driver drops after a redirect counts as forwarded: {error:#}");
    attach().inspect_err(warn).unwrap_or_default()
}
