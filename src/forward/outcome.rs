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
