//! What NIC drivers do that the kernel does not report.
//!
//! Each fact was read in the function that its field names, in Linux 7.3. A driver that is not listed gets the
//! cautious value of each.

use crate::host::nic::steering::Match;

/// What fits a page beside the headroom and the trailer that XDP needs.
pub const ONE_PAGE_MTU: u16 = 3498;

#[derive(Clone, Copy, Debug)]
pub struct Quirks {
    /// In zero-copy mode the NIC uses a buffer only up to a multiple of this, and cuts or drops a longer frame
    /// (`igb_setup_srrctl`, `ixgbe_configure_srrctl`).
    pub buffer_step: usize,
    /// The highest MTU at which it runs XDP with each frame in one buffer (`igb_xdp_setup`, `igc_xdp_set_prog`,
    /// `ixgbe_max_xdp_frame_size`, `ena_xdp_allowed`).
    pub one_buffer_mtu: u16,
    /// It cannot go above that MTU on any kernel. For other drivers only the kernel's report counts.
    pub lacks_multi_buffer: bool,
    /// XDP takes a second queue for each one in use (`ena_xdp_legal_queue_count`).
    pub needs_spare_queues: bool,
    /// It takes a redirect from any CPU, and not only from one whose number is that of a queue (`i40e_xdp_xmit`,
    /// `mlx5e_xdp_xmit`).
    pub takes_any_cpu: bool,
    /// For a kernel that cannot be asked: it takes redirects once it has a program.
    pub takes_redirects: bool,
    /// It says that it takes a redirected frame in several buffers, and sends only the first (`bnxt_xdp_xmit`).
    pub cuts_redirects: bool,
    /// It puts nothing in the first of several buffers (`mlx5e_skb_from_cqe_mpwrq_nonlinear`).
    pub leaves_first_buffer_empty: bool,
    /// It replaces one XDP program by another without closing its queues (`igb_xdp_setup`, `ice_xdp_setup_prog`,
    /// `mlx5e_xdp_set`). `bnxt_xdp_set` closes them for any change.
    pub swaps_in_place: bool,
    /// The flow rules that can pick OSPF out, best first (its `set_rxnfc` operation).
    pub steers_by: &'static [Match],
}

impl Quirks {
    pub fn of(driver: &str) -> Self {
        let unknown = Self {
            buffer_step: 1024,
            one_buffer_mtu: ONE_PAGE_MTU,
            lacks_multi_buffer: false,
            needs_spare_queues: false,
            takes_any_cpu: false,
            takes_redirects: false,
            cuts_redirects: false,
            leaves_first_buffer_empty: false,
            swaps_in_place: false,
            steers_by: &[],
        };
        let usual = Self { takes_any_cpu: true, takes_redirects: true, swaps_in_place: true, ..unknown };
        let up_to = |one_buffer_mtu| Self { one_buffer_mtu, lacks_multi_buffer: true, ..usual };
        let by_address = &[Match::GroupAddress];
        let by_protocol = &[Match::Protocol, Match::GroupAddress];
        match driver {
            "igb" => up_to(3046),
            "igc" => Self { steers_by: &[Match::GroupMac], ..up_to(1500) },
            "ixgbe" => Self { steers_by: by_address, ..up_to(3046) },
            "i40e" => Self { buffer_step: 128, takes_any_cpu: false, steers_by: by_address, ..usual },
            "ice" => Self { buffer_step: 128, steers_by: by_address, ..usual },
            "mlx5_core" => Self {
                buffer_step: 128,
                takes_any_cpu: false,
                leaves_first_buffer_empty: true,
                steers_by: by_protocol,
                ..usual
            },
            "bnxt_en" => Self { cuts_redirects: true, swaps_in_place: false, steers_by: by_protocol, ..usual },
            "ena" => Self { needs_spare_queues: true, takes_redirects: false, ..up_to(ONE_PAGE_MTU) },
            "virtio_net" => Self { buffer_step: 128, ..usual },
            "veth" | "tun" => Self { takes_any_cpu: true, swaps_in_place: true, ..unknown },
            _ => unknown,
        }
    }
}
