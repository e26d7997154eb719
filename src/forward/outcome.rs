// What can become of a packet. docs/forwarding.md explains each name.

shared! {
    shared_codes! {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Fate {
            Forwarded,
            /// Given to the control thread.
            Diverted,
            Kernel,
            Dropped,
        }
    }

    shared_constants! {
        /// A capture selects packets by their fate, or by this in its place.
        pub const DENIED_CLASS: u32 = 4;
        pub const NO_EGRESS: u16 = 0xffff;
        /// Added to the number of a rule in the filter of the egress.
        pub const OUTWARD_RULE: u16 = 0x8000;
    }

    shared_structs! {
        /// What has become of one packet, for those who watch.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, bytemuck::Pod, bytemuck::Zeroable)]
        pub struct Way {
            /// The numbers of its interfaces.
            pub ingress: u16,
            pub egress: u16,
            pub outcome: u16,
            /// The number, from 1, of the rule that drops it or logs it, or zero.
            pub rule: u16,
        }
    }

    shared_outcomes! {
        Forwarded: Forwarded "forwarded",
        NotIpv4: Kernel "not_ipv4",
        Vlan: Kernel "vlan",
        ForeignMac: Kernel "foreign_mac",
        NoInterface: Kernel "no_interface",
        Multicast: Kernel "multicast",
        Local: Kernel "local",
        Oversize: Kernel "oversize",
        NoSocket: Kernel "no_socket",
        OspfBacklog: Kernel "ospf_backlog",
        NotAPort: Kernel "not_a_port",
        Bridge: Kernel "bridge",
        Tunnel: Kernel "tunnel",
        KernelRoute: Kernel "kernel_route",
        KernelPath: Kernel "kernel_path",
        NoFlow: Kernel "no_flow",
        SlowFlow: Kernel "slow_flow",
        SplitHeaders: Kernel "split_headers",
        Offloaded: Kernel "offloaded",
        Dhcp: Kernel "dhcp",
        OldProgram: Kernel "old_program",
        Overload: Dropped "overload",
        Blocked: Dropped "blocked",

        Ospf: Diverted "ospf",
        NoRoute: Kernel "no_route",
        Unreachable: Kernel "unreachable",
        Unresolved: Kernel "unresolved",
        TtlExpired: Kernel "ttl_expired",
        Options: Kernel "options",
        TooBig: Kernel "too_big",
        NeedsFragmenting: Kernel "needs_fragmenting",
        ExtensionHeaders: Kernel "extension_headers",
        Denied: Dropped "denied",
        Policed: Dropped "policed",
        Runt: Dropped "runt",
        BadVersion: Dropped "bad_version",
        BadHeaderLength: Dropped "bad_header_length",
        BadLength: Dropped "bad_length",
        BadChecksum: Dropped "bad_checksum",
        MartianSource: Dropped "martian_source",
        MartianDestination: Dropped "martian_destination",
        Blackhole: Dropped "blackhole",
        RpFilter: Dropped "rp_filter",
        ExceptionRate: Dropped "exception_rate",
        KernelRate: Dropped "kernel_rate",
        OspfRate: Dropped "ospf_rate",
        OspfQueueFull: Dropped "ospf_queue_full",
        TxFull: Dropped "tx_full",
        EgressDrop: Dropped "egress_drop",
        HandBackFailed: Dropped "hand_back_failed",
    }
}
