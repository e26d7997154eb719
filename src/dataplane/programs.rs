//! Putting programs on interfaces that lie on top of each other, and taking them off.
//!
//! The kernel changes no interface's program while one above it, such as a VLAN, has a program. Those above are
//! always in generic mode, where a program comes and goes without harm, so they step aside for the moment.

use super::Context;
use super::attachment::{self, Attachment, Foreign};
use super::mode::{Mode, Refusals};
use super::port::{Port, PortSpec};
use crate::host::{steering, xdp};
use crate::net::IfIndex;
use anyhow::{Context as _, Result};
use std::collections::BTreeMap;

/// Bounds the threads, and the kernel memory that their verifiers hold at once.
const LOADED_TOGETHER: usize = 8;

/// Runs `change` on the program of an interface, beneath those of the `ports` if need be.
pub fn beneath(ports: &BTreeMap<IfIndex, Port>, interface: IfIndex, change: impl Fn() -> Result<()>) -> Result<()> {
    match change() {
        Err(error) if attachment::is_covered(&error) => {}
        outcome => return outcome,
    }
    let devices = xdp::devices()?;
    let level = devices.get(&interface).map_or(0, |device| device.level);
    let mut above =
        Vec::from_iter(devices.iter().filter(|(_, it)| it.level > level && it.program.is_some_and(|it| it.is_ours)));
    above.sort_by_key(|(_, device)| device.level);
    let outcome = above.iter().rev().try_for_each(|(index, _)| attachment::detach(**index)).and_then(|()| change());
    let put_back = above.iter().filter_map(|(index, _)| ports.get(index)).map(|port| port.attachment.attach());
    put_back.fold(outcome, Result::and)
}

/// Programs that wait to be attached, by interface and slot.
pub type Loaded = BTreeMap<(IfIndex, u8), Attachment>;

/// Loads the program that each port will try first, several at a time: the verifier takes long over each.
pub fn load_ahead(context: &Context, ports: &[(&PortSpec, u8)]) -> Loaded {
    let load = |&(spec, slot): &(&PortSpec, u8)| {
        let mode = spec.nic.mode(&context.config, &Refusals::default()).ok()?;
        Some((
            (spec.index, slot),
            Attachment::load(&context.maps, spec.index, slot, mode.native, mode.reads_tags).ok()?,
        ))
    };
    let load_together = |ports: &[(&PortSpec, u8)]| {
        std::thread::scope(|scope| {
            let spawn =
                |port| std::thread::Builder::new().name("load-program".into()).spawn_scoped(scope, move || load(port));
            let threads = Vec::from_iter(ports.iter().flat_map(spawn));
            Vec::from_iter(threads.into_iter().filter_map(|thread| thread.join().ok()?))
        })
    };
    ports.chunks(LOADED_TOGETHER).flat_map(load_together).collect()
}

/// Attaches a program in the best mode that the kernel grants. `first` is from [`load_ahead`].
pub fn attach(
    context: &Context,
    others: &BTreeMap<IfIndex, Port>,
    spec: &PortSpec,
    slot: u8,
    mut first: Option<Attachment>,
) -> Result<(Attachment, Mode, Refusals)> {
    let mut refusals = Refusals::default();
    loop {
        let mode = spec.nic.mode(&context.config, &refusals).map_err(anyhow::Error::msg)?;
        let load = || Attachment::load(&context.maps, spec.index, slot, mode.native, mode.reads_tags);
        let loaded = first.take().map_or_else(load, Ok);
        let is_loaded = loaded.is_ok();
        match loaded.and_then(|loaded| beneath(others, spec.index, || loaded.attach()).map(|()| loaded)) {
            Ok(attachment) => return Ok((attachment, mode, refusals)),
            Err(error) if error.is::<Foreign>() => return Err(error),
            Err(_) if mode.reads_tags && !is_loaded => refusals.reading_tags = true,
            Err(error) if mode.native && is_loaded => {
                refusals.native = Some(format!("{} refused native XDP: {error}", spec.nic.driver));
            }
            Err(error) => return Err(error).context("cannot attach the XDP program"),
        }
    }
}

/// Takes all that this run or an earlier one has put on an interface off those that are not `kept`.
pub fn clear_away(ports: &BTreeMap<IfIndex, Port>, is_kept: impl Fn(IfIndex) -> bool) {
    let devices = xdp::devices().unwrap_or_default();
    let mut marked = Vec::from_iter(devices.iter().filter(|(index, device)| device.is_marked && !is_kept(**index)));
    marked.sort_by_key(|(_, device)| std::cmp::Reverse(device.level));
    for (index, device) in marked {
        let unsteered = steering::undo(&device.name, *index);
        if let Err(error) = beneath(ports, *index, || attachment::detach(*index)).and(unsteered.map_err(Into::into)) {
            tracing::warn!("{}: cannot take crowfly's idle XDP program or flow rule off it: {error:#}", device.name);
        }
    }
}
