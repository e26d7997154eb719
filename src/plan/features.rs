//! Which features the XDP program of each port needs. The verifier removes the code of the others.

use bitflags::bitflags;

include!("layout.rs");

impl Forwarder {
    /// As `dataplane.engine` names it.
    pub fn engine(self) -> &'static str {
        match self {
            Self::Kernel => "kernel",
            Self::Workers => "af_xdp",
            Self::Driver => "xdp",
        }
    }
}

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Features: u32 {
        /// The stages of the `xdp` engine.
        const FORWARDING = FEATURE_FORWARDING;
        const IPV6 = FEATURE_IPV6;
        /// VLANs, bonds and macvlans, on the way in or out.
        const TAGS = FEATURE_TAGS;
        /// Packets that a sender on a virtual link has left unfinished.
        const OFFLOADS = FEATURE_OFFLOADS;
        const SOURCE_CHECKS = FEATURE_SOURCE_CHECKS;
        const FILTERS = FEATURE_FILTERS;
        /// Following the kernel's connections through a stateful firewall.
        const FLOWS = FEATURE_FLOWS;
        /// `ip rule`, and the tables that it names.
        const RULES = FEATURE_RULES;
        const BRIDGES = FEATURE_BRIDGES;
        const TUNNELS = FEATURE_TUNNELS;
    }
}

impl Features {
    /// A program that lacks one of these gives the packets concerned to a worker or the kernel, and forwards the rest.
    pub const ONLY_FASTER: Self =
        Self::all().difference(Self::OFFLOADS.union(Self::SOURCE_CHECKS).union(Self::FILTERS));

    /// Those that are of use to a port with this forwarder.
    pub fn of_use_to(forwarder: Forwarder) -> Self {
        match forwarder {
            Forwarder::Driver => Self::all(),
            Forwarder::Workers => {
                Self::IPV6 | Self::TAGS | Self::OFFLOADS | Self::FLOWS | Self::BRIDGES | Self::TUNNELS
            }
            Forwarder::Kernel => Self::IPV6 | Self::TAGS | Self::OFFLOADS,
        }
    }

    /// Such as `source-checks`.
    pub fn names(self) -> Vec<String> {
        self.iter_names().map(|(name, _)| name.to_lowercase().replace('_', "-")).collect()
    }
}
