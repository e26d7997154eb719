//! Loading the BPF programs, and attaching one to a port.

use super::driver_table::Table;
use super::shared::{Backlog, Mapped, Shared, create_map};
use super::{PortSpec, tally};
use crate::config::{DataplaneConfig, Engine, XdpMode};
use anyhow::{Context, Result, anyhow, bail, ensure};
use libbpf_rs::{
    AsRawLibbpf, MapCore, MapFlags, MapHandle, MapType, ObjectBuilder, OpenObject, PrintLevel, libbpf_sys,
};
use nix::errno::Errno;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::Arc;

const PORT_OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/port.o"));
const HAND_BACK_OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/hand_back.o"));
const CAPTURE_BYTES: usize = 4 << 20;
/// Queues beyond these are left to the kernel.
pub const MAX_QUEUES: u32 = 256;

/// What the programs of all ports share.
pub struct Maps {
    pub shared: Mapped<Shared>,
    pub table: Option<Arc<Mapped<Table>>>,
    pub tallies: MapHandle,
    pub captures: MapHandle,
}

impl Maps {
    pub fn new(engine: Engine) -> Result<Self> {
        libbpf_rs::set_print(Some((PrintLevel::Warn, |_, message| tracing::debug!("{}", message.trim_end()))));
        Ok(Self {
            shared: Mapped::new("crowfly_shared", 1)?,
            table: (engine == Engine::Xdp).then(|| Mapped::new("crowfly_table", 1)).transpose()?.map(Arc::new),
            tallies: create_map(MapType::PercpuArray, "crowfly_tallies", 4, tally::PROGRAM_BYTES, 1, 0)?,
            captures: create_map(MapType::RingBuf, "crowfly_capture", 0, 0, CAPTURE_BYTES, 0)?,
        })
    }

    pub fn load_hand_back(&self) -> Result<OwnedFd> {
        load(ObjectBuilder::default().open_memory(HAND_BACK_OBJECT)?, &[("shared_map", Some(&self.shared.map))])
    }
}

/// Gives the object these maps, or leaves out those that are `None`, and returns the program that loads.
fn load(mut object: OpenObject, maps: &[(&str, Option<&MapHandle>)]) -> Result<OwnedFd> {
    for mut declared in object.maps_mut() {
        match maps.iter().find(|(name, _)| declared.name() == *name) {
            Some((name, Some(map))) => {
                // SAFETY: the pointer is to a map of the open object.
                let size = unsafe { libbpf_sys::bpf_map__value_size(declared.as_libbpf_object().as_ptr()) };
                ensure!(size == map.value_size(), "the program and the process disagree on the layout of {name}");
                declared.reuse_fd(map.as_fd())?;
            }
            Some((_, None)) => declared.set_autocreate(false)?,
            None => {}
        }
    }
    let object = object.load().context("the kernel refused the BPF program (`--log-level debug` shows why)")?;
    let program = object.progs().find(|program| program.autoload()).context("the BPF object is empty")?;
    Ok(program.as_fd().try_clone_to_owned()?)
}

/// The program on one port. It leaves with this value, or with the process.
pub struct Attachment {
    _link: OwnedFd,
    pub native: bool,
    /// Whether it can see a VLAN tag that the driver has taken out of the frame.
    pub sees_stripped_tags: bool,
    pub backlogs: Arc<Mapped<Backlog>>,
    sockets: MapHandle,
}

impl Attachment {
    pub fn new(maps: &Maps, config: &DataplaneConfig, spec: &PortSpec, slot: u8) -> Result<Self> {
        let backlogs = Arc::new(Mapped::<Backlog>::new("crowfly_queues", MAX_QUEUES as usize)?);
        let sockets = create_map(MapType::Xskmap, "crowfly_sockets", 4, 4, MAX_QUEUES as usize, 0)?;
        let own = [
            ("shared_map", Some(&maps.shared.map)),
            ("table_map", maps.table.as_ref().map(|table| &table.map)),
            ("tallies", Some(&maps.tallies)),
            ("captures", Some(&maps.captures)),
            ("queues", Some(&backlogs.map)),
            ("sockets", Some(&sockets)),
        ];
        let attach = |native: bool, asks_for_vlan: bool| {
            let mut object = ObjectBuilder::default().open_memory(PORT_OBJECT)?;
            let settings = [slot.into(), config.ring_size / 4 * 3, maps.table.is_some().into()];
            for mut map in object.maps_mut().filter(|map| map.name().to_string_lossy().ends_with(".rodata")) {
                map.set_initial_value(bytemuck::cast_slice::<u32, u8>(&settings))?;
            }
            for mut program in object.progs_mut() {
                let asks = program.name() == "crowfly_vlan";
                program.set_autoload(asks == asks_for_vlan);
                if asks {
                    program.set_ifindex(spec.index.0);
                    program.set_flags(libbpf_sys::BPF_F_XDP_DEV_BOUND_ONLY);
                }
            }
            link(load(object, &own)?.as_fd(), spec, native)
        };
        let mut failure = anyhow!("its driver has no native XDP: set `dataplane.xdp-mode: auto`");
        for (native, asks_for_vlan) in [(true, true), (true, false), (false, false)] {
            let forbidden = if native { XdpMode::Generic } else { XdpMode::Native };
            if config.xdp_mode == forbidden || (native && !spec.may_be_native) || (asks_for_vlan && !spec.strips_tags) {
                continue;
            }
            match attach(native, asks_for_vlan) {
                Ok(_link) => return Ok(Self { _link, native, sees_stripped_tags: asks_for_vlan, backlogs, sockets }),
                Err(error) if matches!(error.downcast_ref(), Some(Errno::EBUSY | Errno::EEXIST)) => {
                    bail!("another XDP program is attached: stop its owner, or set `port: false`")
                }
                Err(error) => failure = error,
            }
            tracing::debug!("{}: {failure:#}", spec.name);
        }
        Err(failure)
    }

    pub fn add_socket(&self, queue: u32, socket: BorrowedFd<'_>) -> Result<()> {
        Ok(self.sockets.update(&queue.to_ne_bytes(), &socket.as_raw_fd().to_ne_bytes(), MapFlags::ANY)?)
    }

    /// From here on, what a worker would have got goes to the kernel.
    pub fn remove_sockets(&self, queues: u32) {
        (0..queues).for_each(|queue| drop(self.sockets.delete(&queue.to_ne_bytes())));
    }
}

fn link(program: BorrowedFd<'_>, spec: &PortSpec, native: bool) -> Result<OwnedFd> {
    let options = libbpf_sys::bpf_link_create_opts {
        sz: size_of::<libbpf_sys::bpf_link_create_opts>() as _,
        flags: if native { libbpf_sys::XDP_FLAGS_DRV_MODE } else { libbpf_sys::XDP_FLAGS_SKB_MODE },
        ..Default::default()
    };
    // SAFETY: `options` is whole and outlives the call.
    let link =
        unsafe { libbpf_sys::bpf_link_create(program.as_raw_fd(), spec.index.0 as i32, libbpf_sys::BPF_XDP, &options) };
    if link < 0 {
        let mode = if native { "native" } else { "generic" };
        return Err(Errno::from_raw(-link)).context(format!("cannot attach the XDP program in {mode} mode"));
    }
    // SAFETY: the descriptor is new, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(link) })
}
