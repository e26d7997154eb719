// A proof as both engines follow it. `facts.rs` and `ebpf/tables/firewall.h` read these.

shared! {
    shared_constants! {
        /// Every other node is a branch.
        pub const NODE_SLOW: u32 = 0;
        pub const NODE_FAST: u32 = 1;
        /// A packet that needs more is left to the kernel.
        pub const MOST_BRANCHES: usize = 96;
        /// Plus its protocol, the kind of a packet whose transport header cannot be relied on: a fragment, one that is
        /// too short, or one with options or extension headers.
        pub const OPAQUE: u32 = 256;
        /// What the transport header of any other packet has at least, and what that of TCP or SCTP has.
        pub const SHORTEST_HEADER: usize = 8;
        pub const SHORTEST_TCP_HEADER: usize = 20;

        /// A tuple is the source, the destination and the ports, as they lie in a packet. That of IPv4 has three words.
        pub const TUPLE_WORDS: usize = 9;
        /// Where `Facts` has the tuple as it leaves, the kind with the TCP flags below it, and the connection's mark.
        pub const TRANSLATED_WORD: usize = 9;
        pub const KIND_WORD: usize = 18;
        pub const MARK_WORD: usize = 19;
        /// An interface counts by its place in the proof. The egress is not among the facts, and is asked for last.
        pub const INGRESS_WORD: usize = 20;
        pub const EGRESS_WORD: usize = 21;

        /// The flags of a permit. A flow's packet is transit although it may be addressed to the router.
        pub const PERMIT_FLOW: u32 = 1;
        pub const PERMIT_NEW_SOURCE: u32 = 2;
        pub const PERMIT_NEW_DESTINATION: u32 = 4;
        /// Its source must pass a strict check.
        pub const PERMIT_WAY_BACK: u32 = 8;
        /// Its new source may suit only the path that the kernel chose, so its route must have no other.
        pub const PERMIT_ONE_PATH: u32 = 16;
        /// Something about its egress must still be checked.
        pub const PERMIT_BY_EGRESS: u32 = 32;
        /// The kernel chooses among paths by the NIC's hash, which a packet that a worker hands back has lost. So no worker
        /// may get one whose source suits only one path.
        pub const PERMIT_KEEPS_HASH: u32 = 64;
    }

    shared_codes! {
        /// What the firewall means for the transit packets of a family.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub enum Passage {
            #[default]
            Free,
            Kernel,
            /// Each is judged by its headers.
            Packets,
            /// Those of established flows are judged by their connections, and the kernel has the rest.
            Flows,
        }

        /// How a frame has come to its interface.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum WayIn {
            Direct,
            Bridge,
            Tunnel,
        }
    }

    shared_structs! {
        /// What a proof goes by, in big-endian words. It starts with the tuple as it came.
        #[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
        pub struct Facts {
            pub words: [u32; EGRESS_WORD],
        }

        /// Leads to its second node if a word, shifted to the left, is at least so much.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
        pub struct Branch {
            pub word: u16,
            pub shift: u16,
            pub least: u32,
            pub next: [u32; 2],
        }

        /// The terms on which a packet may skip the firewall. Without flags there are none.
        #[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
        pub struct Permit {
            pub flags: u32,
            /// Where the proof goes on with the egress, and the version of the table that has it.
            pub node: u32,
            pub generation: u32,
            /// If not zero, the index of the interface that it must leave by.
            pub masquerade: u32,
            pub translated: [u32; TUPLE_WORDS],
        }

        /// What the XDP program puts in front of a frame to give a worker its permit, or its arrival.
        #[derive(Clone, Copy, Default, Pod, Zeroable)]
        pub struct Ticket {
            /// The program gives a worker no frame that is addressed to zeros.
            pub zeros: [u8; 6],
            /// Unless it is `Direct`, the next four say how the frame has come in, which only the program works out.
            pub way_in: u8,
            pub is_ipv6: u8,
            pub interface: u16,
            pub tag_bytes: u8,
            pub tag_priority: u8,
            pub permit: Permit,
        }
    }
}
