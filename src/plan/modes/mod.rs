//! Which mode a port runs in, and why in no better one. This is a pure decision, which the router and `doctor` share.
//!
//! A mode is chosen only if it is known to carry the port's whole MTU. That the kernel accepts it proves nothing:
//! several drivers do, and then lose long frames.

mod drivers;

use super::features::Forwarder;
use crate::config::{DataplaneConfig, Engine, XdpMode};
use crate::forward::ETHERNET;
use crate::forward::interfaces::MOST_TAG_BYTES;
use crate::host::nic::device::Queues;
use crate::host::nic::netdev::{Features, Redirects};
use crate::host::system::version::Version;
use drivers::Quirks;

/// The sizes of frame that every driver takes.
pub const SMALL_FRAME: usize = 2048;
pub const LARGE_FRAME: usize = 4096;
/// What the kernel leaves free at the start of a frame.
pub const HEADROOM: usize = 256;
/// What a NIC may put in a buffer beside the datagram: the Ethernet header, two tags, the check sequence and a time.
const FRAMING: usize = ETHERNET + MOST_TAG_BYTES + 4 + 16;
/// What each of several buffers keeps for the kernel's list of them.
const TRAILER: usize = 320;
/// ice and i40e receive no frame in more buffers (`ice_setup_rx_ctx`, `i40e_configure_rx_ring`).
const MOST_NIC_BUFFERS: u32 = 5;
/// Workers take a frame in at most this many. The kernel forwards longer ones.
pub const MOST_COPIED_BUFFERS: usize = 6;
const MULTI_BUFFER_SOCKETS: Version = [6, 6];
/// The kernels on which mlx5 leaves a first buffer empty, and a program cannot fill it.
const HEADERS_OUT_OF_REACH: std::ops::Range<Version> = [6, 4]..[6, 18];

/// All that the choice depends on.
#[derive(Clone, Debug, PartialEq)]
pub struct Nic {
    pub driver: String,
    pub kernel: Version,
    /// `None` if the kernel cannot say.
    pub features: Option<Features>,
    pub mtu: u16,
    pub queues: Queues,
    /// Its other end may leave checksums unfinished.
    pub is_virtual: bool,
    /// It takes VLAN tags out of frames, and crowfly could not turn that off.
    pub strips_tags: bool,
}

/// What has been tried, and what the kernel said to it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Refusals {
    pub native: Option<String>,
    pub zero_copy: Option<String>,
    pub reading_tags: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Buffers {
    pub zero_copy: bool,
    pub multi_buffer: bool,
    /// The least size of a frame of the packet memory.
    pub size: usize,
}

impl Buffers {
    /// The longest frame that its sockets carry.
    pub fn longest_frame(self) -> usize {
        (self.size - HEADROOM) * if self.multi_buffer { MOST_COPIED_BUFFERS } else { 1 }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Mode {
    pub native: bool,
    /// The program asks the driver for a VLAN tag that is no longer in the frame.
    pub reads_tags: bool,
    pub buffers: Buffers,
    pub forwarder: Forwarder,
    /// Why it is not in a better mode.
    pub reason: Option<String>,
}

impl Nic {
    pub fn quirks(&self) -> Quirks {
        Quirks::of(&self.driver)
    }

    fn native(&self) -> Result<(), String> {
        let (Self { driver, queues, .. }, quirks) = (self, self.quirks());
        let lacks_multi_buffer = quirks.lacks_multi_buffer || self.features.is_some_and(|it| !it.multi_buffer);
        if lacks_multi_buffer && self.mtu > quirks.one_buffer_mtu && self.features.is_none_or(|it| it.native) {
            Err(format!("{driver} has native XDP only up to an MTU of {}", quirks.one_buffer_mtu))
        } else if quirks.needs_spare_queues && 2 * queues.receiving > queues.most {
            Err(format!("{driver} has native XDP only with at most {} of its queues in use", queues.most / 2))
        } else if self.features.is_some_and(|features| !features.native) {
            Err(format!("{driver} has no native XDP"))
        } else {
            Ok(())
        }
    }

    fn zero_copy(&self) -> Result<Buffers, String> {
        let (driver, quirks) = (&self.driver, self.quirks());
        let chain = self.features.map_or(u32::from(!self.is_virtual), |it| it.zero_copy_buffers).min(MOST_NIC_BUFFERS);
        let highest_mtu = |size: usize, buffers: u32| {
            let room = size - HEADROOM - if buffers > 1 { TRAILER } else { 0 };
            let mtu = (room - room % quirks.buffer_step) * buffers as usize - FRAMING;
            if buffers > 1 { mtu } else { mtu.min(quirks.one_buffer_mtu.into()) }
        };
        if chain == 0 {
            return Err(format!("{driver} has no zero-copy"));
        }
        let choices = [(SMALL_FRAME, 1), (LARGE_FRAME, 1), (LARGE_FRAME, chain)];
        match choices.into_iter().find(|(size, buffers)| usize::from(self.mtu) <= highest_mtu(*size, *buffers)) {
            Some((size, buffers)) => Ok(Buffers { zero_copy: true, multi_buffer: buffers > 1, size }),
            None => Err(format!("{driver} has zero-copy only up to an MTU of {}", highest_mtu(LARGE_FRAME, chain))),
        }
    }

    fn copying(&self) -> Buffers {
        let fits = |size: usize| usize::from(self.mtu) + ETHERNET + MOST_TAG_BYTES <= size - HEADROOM;
        let multi_buffer = !fits(LARGE_FRAME) && self.kernel >= MULTI_BUFFER_SOCKETS;
        Buffers { zero_copy: false, multi_buffer, size: if fits(SMALL_FRAME) { SMALL_FRAME } else { LARGE_FRAME } }
    }

    /// Why a program cannot tell which of its frames to forward.
    fn blindness(&self, native: bool, reads_tags: bool) -> Option<String> {
        let quirks = self.quirks();
        let has_empty_buffers = native && quirks.leaves_first_buffer_empty && self.mtu > quirks.one_buffer_mtu;
        if has_empty_buffers && HEADERS_OUT_OF_REACH.contains(&self.kernel) {
            let most = quirks.one_buffer_mtu;
            Some(format!("above an MTU of {most}, {} hides the headers from XDP before Linux 6.18", self.driver))
        // A veth has a tag to hide only if its peer offloads tagging, which is a stated limit.
        } else if self.strips_tags && !reads_tags && self.driver != "veth" {
            Some("it strips VLAN tags, and XDP cannot see them: `ethtool -k` lists the rx-vlan offloads".to_owned())
        } else {
            None
        }
    }

    /// The best mode that has not been refused. The error says why there is none.
    pub fn mode(&self, config: &DataplaneConfig, refused: &Refusals) -> Result<Mode, String> {
        let unless = |refusal: &Option<String>| refusal.clone().map_or(Ok(()), Err);
        let native = match (config.xdp_mode, self.native().and(unless(&refused.native))) {
            (XdpMode::Generic, _) => Err("`dataplane.xdp-mode` is generic".to_owned()),
            (XdpMode::Native, Err(reason)) => return Err(format!("{reason}: set `dataplane.xdp-mode: auto`")),
            (_, native) => native,
        };
        // A redirect from a zero-copy queue copies the frame, and only its first buffer
        // (`xdp_convert_zc_to_xdp_frame`). So the xdp engine never has one.
        let zero_copy = match config.engine {
            Engine::Xdp => native.clone().map(|()| self.copying()),
            _ => native.clone().and_then(|()| self.zero_copy()).and_then(|it| unless(&refused.zero_copy).map(|()| it)),
        };
        let (native, buffers) = (native.is_ok(), zero_copy.clone().unwrap_or(self.copying()));
        let reads_tags = native && self.strips_tags && !refused.reading_tags;
        let blindness = self.blindness(native, reads_tags);
        // In generic mode a virtual port's frames may be merged or unfinished, and a redirect would leave them so.
        let forwarder = match config.engine {
            _ if blindness.is_some() => Forwarder::Kernel,
            _ if buffers.zero_copy || (self.is_virtual && !native) => Forwarder::Workers,
            Engine::AfXdp => Forwarder::Workers,
            Engine::Auto | Engine::Xdp => Forwarder::Driver,
        };
        Ok(Mode { native, reads_tags, buffers, forwarder, reason: blindness.or(zero_copy.err()) })
    }

    /// Whether a frame may arrive merged, or with an inner checksum undone. virtio_net gives a program in its
    /// driver no such frame (`receive_small_xdp`, `mergeable_xdp_get_buf`).
    pub fn gets_offloads(&self, native: bool) -> bool {
        self.is_virtual && !(native && self.driver == "virtio_net")
    }

    /// Whether one program can take another's place without a reset of the port.
    pub fn swaps_programs(&self, native: bool) -> bool {
        !native || self.quirks().swaps_in_place
    }

    /// Which frames it takes from another port's program, once it has a program in its driver.
    pub fn redirects(&self) -> Redirects {
        let presumed = if self.quirks().takes_redirects { Redirects::Linear } else { Redirects::Refused };
        match self.features.map_or(presumed, |features| features.redirects) {
            Redirects::Any if self.quirks().cuts_redirects => Redirects::Linear,
            redirects => redirects,
        }
    }

    /// If it takes redirects only from the lowest CPUs, how many those are.
    pub fn redirect_cpus(&self) -> Option<u32> {
        (!self.quirks().takes_any_cpu).then_some(self.queues.receiving)
    }

    /// Why OSPF cannot be given a queue of its own, as far as that is known without trying.
    pub fn steering_obstacle(&self) -> Option<String> {
        match self.quirks().steers_by {
            [] => Some(format!("{} is not known to steer OSPF to a queue", self.driver)),
            _ => (self.queues.receiving < 2).then(|| "it has only one queue".to_owned()),
        }
    }
}

impl Mode {
    /// Such as `native, zero-copy, 4 queues`.
    pub fn describe(&self, queues: u32) -> String {
        format!(
            "{}, {}{}, {queues} {}",
            if self.native { "native" } else { "generic" },
            if self.buffers.zero_copy { "zero-copy" } else { "copy" },
            if self.buffers.multi_buffer { ", multi-buffer" } else { "" },
            if queues == 1 { "queue" } else { "queues" },
        )
    }
}

#[cfg(test)]
mod tests;
