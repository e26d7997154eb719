//! One port: what it should be, and what the kernel and the driver granted.

use super::program::Program;
use crate::config::DataplaneConfig;
use crate::dataplane::observe::totals::RingDrops;
use crate::dataplane::tables::ports::{Offloads, PortFacts};
use crate::dataplane::tables::sockets::SocketTable;
use crate::forward::headers::{ETHERNET, TAG};
use crate::forward::interfaces::MOST_TAG_BYTES;
use crate::forward::report::{PortCounters, PortView};
use crate::host::nic::netdev::Redirects;
use crate::host::nic::steering;
use crate::plan::modes::{Buffers, Mode, Refusals};
use crate::plan::placement::needs_joining;
use crate::plan::{Features, Forwarder, PortSpec};
use anyhow::Result;
use std::os::fd::OwnedFd;
use std::sync::Arc;

pub struct Sockets {
    pub ring_size: u32,
    pub frame_size: usize,
    /// Each with its number and its worker's.
    pub queues: Vec<(u32, usize, Arc<OwnedFd>)>,
}

pub struct Port {
    pub spec: PortSpec,
    pub slot: u8,
    pub mode: Mode,
    pub refusals: Refusals,
    pub program: Program,
    /// What the interfaces ask of that program. It may have more.
    pub needs: Features,
    pub socket_table: SocketTable,
    pub sockets: Option<Sockets>,
    pub ospf_queue: Option<Result<u32, String>>,
    /// What had been counted in its slot before it came.
    pub earlier: PortCounters,
    pub ring_drops: Arc<RingDrops>,
}

impl Port {
    /// Takes the new facts if its program and its sockets can stay as they are. Returns whether they can.
    pub fn adapt(&mut self, spec: &PortSpec, config: &DataplaneConfig) -> bool {
        let (old, new) = (&self.spec.nic, &spec.nic);
        // A driver may grant what it has refused once its MTU is another, or once its interface is up.
        let was_refused = self.refusals.native.is_some() || self.refusals.zero_copy.is_some();
        let may_do_better = was_refused && (old.mtu != new.mtu || (spec.enabled && !self.spec.enabled));
        let (Ok(mode), Some(sockets)) = (new.mode(config, &self.refusals), &self.sockets) else { return false };
        let fixed = |mode: &Mode| (mode.native, mode.reads_tags, Buffers { size: 0, ..mode.buffers });
        let fits = mode.buffers.size <= sockets.frame_size
            && needs_joining(mode.buffers, new.mtu) == needs_joining(self.mode.buffers, old.mtu);
        let stays = self.spec.incarnation == spec.incarnation
            && !may_do_better
            && old.queues == new.queues
            && fixed(&mode) == fixed(&self.mode)
            && fits;
        if stays {
            (self.spec, self.mode) = (spec.clone(), mode);
        }
        stays
    }

    pub fn note_no_zero_copy(&mut self, config: &DataplaneConfig, error: &anyhow::Error) -> Result<()> {
        self.refusals.zero_copy = Some(format!("{} refused zero-copy: {error:#}", self.spec.nic.driver));
        self.mode = self.spec.nic.mode(config, &self.refusals).map_err(anyhow::Error::msg)?;
        Ok(())
    }

    pub fn set_sockets(&mut self, sockets: Option<Sockets>) {
        let open = sockets.iter().flat_map(|sockets| &sockets.queues).map(|(.., socket)| socket.clone());
        self.ring_drops.set_sockets(open.collect());
        self.sockets = sockets;
    }

    /// The longest datagram that its sockets send with tags of this length. Its MTU leaves room for one tag.
    pub fn limit(&self, tag_bytes: usize) -> u16 {
        let longest = self.mode.buffers.longest_frame().min(usize::from(self.spec.nic.mtu) + ETHERNET + TAG);
        self.spec.nic.mtu.min((longest - ETHERNET - tag_bytes) as u16)
    }

    /// What the programs and the workers are told.
    pub fn facts(&self) -> PortFacts {
        let (nic, native) = (&self.spec.nic, self.mode.native);
        PortFacts {
            index: self.spec.index,
            mac: self.spec.mac,
            mtu: nic.mtu,
            longest: self.mode.buffers.longest_frame().min(usize::from(nic.mtu) + ETHERNET + MOST_TAG_BYTES) as u16,
            capacity: self.mode.buffers.longest_frame().try_into().unwrap_or(u16::MAX),
            most_backlog: self.sockets.as_ref().map_or(0, |it| it.ring_size / 4 * 3) as u16,
            redirects: if native { nic.redirects() } else { Redirects::Refused },
            redirect_cpus: nic.redirect_cpus().map(|cpus| cpus as u16),
            forwarder: self.mode.forwarder,
            generic: !native,
            offloads: match nic.is_virtual {
                _ if nic.gets_offloads(native) => Offloads::Any,
                true => Offloads::Checksums,
                false => Offloads::None,
            },
        }
    }

    /// Gives OSPF a queue of its own if it now needs one, and takes it back if it no longer does.
    pub fn steer_ospf(&mut self, is_new: bool) {
        let (PortSpec { name, index, nic, .. }, table) = (&self.spec, self.program.recipe.hook.table);
        if !self.spec.needs_ospf_queue(&self.mode) {
            if self.ospf_queue.take().is_some() || is_new {
                let _ = steering::undo(name, *index);
            }
        } else if self.ospf_queue.is_none() || is_new {
            self.ospf_queue = Some(match nic.steering_obstacle() {
                Some(obstacle) => steering::own_queue(name).ok_or(obstacle),
                None => steering::reserve_queue(name, *index, table, nic.queues.receiving, nic.quirks().steers_by)
                    .map_err(|error| format!("{error:#}")),
            });
        }
    }

    pub fn view(&self) -> PortView {
        PortView {
            features: self.program.recipe.features.names(),
            ..self.spec.view(&self.mode, self.ospf_queue.clone())
        }
    }

    /// Tells the operator what it was granted.
    pub fn log(&self) {
        let name = &self.spec.name;
        tracing::info!("{name}: port is {}", self.view().summary());
        if let Some(Ok(queue)) = self.ospf_queue {
            tracing::info!("{name}: OSPF has queue {queue} to itself");
        }
        if self.limit(0) < self.spec.nic.mtu {
            tracing::info!("{name}: the kernel forwards its packets of more than {} bytes", self.limit(0));
        }
        if self.spec.nic.strips_tags && !self.mode.reads_tags && self.mode.forwarder != Forwarder::Kernel {
            tracing::info!(
                "{name}: this kernel hides offloaded VLAN tags from XDP; if it carries VLANs, set `port: false`"
            );
        }
    }
}
