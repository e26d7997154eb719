//! One port: what it should be, and what the kernel and the driver granted.

use super::attachment::Attachment;
use super::mode::{Buffers, Forwarder, Mode, Nic, Refusals};
use super::placement::needs_joining;
use super::shared::Shared;
use super::socket;
use crate::config::DataplaneConfig;
use crate::forward::headers::{ETHERNET, TAG};
use crate::forward::interfaces::MOST_TAG_BYTES;
use crate::forward::report::{PortCounters, PortView};
use crate::host::netdev::Redirects;
use crate::host::steering;
use crate::net::{IfIndex, MacAddr};
use anyhow::Result;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Debug, PartialEq)]
pub struct PortSpec {
    pub index: IfIndex,
    pub name: String,
    /// An interface that was deleted and made again has lost its program and its sockets.
    pub incarnation: u64,
    pub mac: MacAddr,
    pub enabled: bool,
    pub nic: Nic,
    /// How many interfaces lie below it.
    pub level: usize,
    /// On any of its interfaces.
    pub speaks_ospf: bool,
    pub speaks_ospf3: bool,
    /// The CPUs of its NUMA node.
    pub near_cpus: Vec<usize>,
}

impl PortSpec {
    /// Whether a flood can cost it hellos. Workers shed a flood before the NIC's ring fills; the driver cannot.
    pub fn needs_ospf_queue(&self, mode: &Mode) -> bool {
        self.speaks_ospf && mode.forwarder == Forwarder::Driver
    }

    /// `ospf_queue` is, if it needs one, that queue or why it has none.
    pub fn view(&self, mode: &Mode, ospf_queue: Option<Result<u32, String>>) -> PortView {
        PortView {
            port: Some(mode.describe(self.nic.queues.receiving)),
            engine: Some(mode.forwarder.engine().to_owned()),
            port_reason: mode.reason.clone(),
            ospf_queue: ospf_queue.clone().and_then(Result::ok),
            ospf_queue_obstacle: ospf_queue.and_then(Result::err),
            ..PortView::default()
        }
    }
}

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
    pub attachment: Attachment,
    pub sockets: Option<Sockets>,
    pub ospf_queue: Option<Result<u32, String>>,
    /// What had been counted in its slot before it came.
    pub earlier: PortCounters,
    /// By sockets that are closed.
    pub closed_ring_drops: u64,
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

    pub fn ring_drops(&self) -> u64 {
        let sockets = self.sockets.iter().flat_map(|sockets| &sockets.queues);
        self.closed_ring_drops + sockets.map(|(.., socket)| socket::ring_drops(socket.as_fd())).sum::<u64>()
    }

    /// The longest datagram that its sockets send with tags of this length. Its MTU leaves room for one tag.
    pub fn limit(&self, tag_bytes: usize) -> u16 {
        let longest = self.mode.buffers.longest_frame().min(usize::from(self.spec.nic.mtu) + ETHERNET + TAG);
        self.spec.nic.mtu.min((longest - ETHERNET - tag_bytes) as u16)
    }

    /// Tells the programs and the workers.
    pub fn share(&self, shared: &Shared) {
        let (port, spec, nic) = (&shared.ports[usize::from(self.slot)], &self.spec, &self.spec.nic);
        port.mac.store(spec.mac.as_word(), Relaxed);
        port.ifindex.store(spec.index.0, Relaxed);
        port.mtu.store(nic.mtu, Relaxed);
        let longest = self.mode.buffers.longest_frame().min(usize::from(nic.mtu) + ETHERNET + MOST_TAG_BYTES);
        port.longest.store(longest as u16, Relaxed);
        port.generic.store((!self.mode.native).into(), Relaxed);
        port.offloads.store(u8::from(nic.is_virtual) + u8::from(nic.gets_offloads(self.mode.native)), Relaxed);
        let redirect_buffers = match nic.redirects() {
            Redirects::Linear if self.mode.native => 1,
            Redirects::Any if self.mode.native => 2,
            _ => 0,
        };
        port.redirect_buffers.store(redirect_buffers, Relaxed);
        port.redirect_cpus.store(nic.redirect_cpus().unwrap_or(0) as u16, Relaxed);
        port.most_backlog.store(self.sockets.as_ref().map_or(0, |it| it.ring_size / 4 * 3) as u16, Relaxed);
        port.forwarder.store(self.mode.forwarder as u8, Relaxed);
    }

    /// Gives OSPF a queue of its own if it now needs one, and takes it back if it no longer does.
    pub fn steer_ospf(&mut self, is_new: bool) {
        let PortSpec { name, index, nic, .. } = &self.spec;
        if !self.spec.needs_ospf_queue(&self.mode) {
            if self.ospf_queue.take().is_some() || is_new {
                let _ = steering::undo(name, *index);
            }
        } else if self.ospf_queue.is_none() || is_new {
            self.ospf_queue = Some(match nic.steering_obstacle() {
                Some(obstacle) => steering::own_queue(name).ok_or(obstacle),
                None => steering::reserve_queue(name, *index, nic.queues.receiving, nic.quirks().steers_by)
                    .map_err(|error| format!("{error:#}")),
            });
        }
    }

    pub fn view(&self) -> PortView {
        self.spec.view(&self.mode, self.ospf_queue.clone())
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
