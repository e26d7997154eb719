// Which interface a frame comes in by, and how it leaves by one. `interfaces.rs` and `ebpf/tables/interfaces.h` read these.

shared! {
    shared_constants! {
        /// What an interface lies on is a port, by its slot, or a bond, by `SLOTS` plus its number.
        pub const BONDS: usize = 64;
        /// Or else the table of stations says for each packet which member of a bridge it is, or which endpoint.
        pub const BRIDGED: u8 = 128;
        pub const TUNNELLED: u8 = 129;
        /// The slot that has no port, and so no interface on it.
        pub const NO_PORT: u8 = 63;
        pub const MEMBER_BUCKETS: usize = 256;
        pub const INDEX_BITS: u32 = 16;
        /// How many places of the index are tried. An interface that finds them all taken is left to the kernel.
        pub const PROBES: usize = 16;
        /// Two tags.
        pub const MOST_TAG_BYTES: usize = 8;
        /// The type and the VLAN ID in each of two tags, read as one word, and where the first has its priority.
        pub const TAG_MASK: u64 = 0xff0fffffff0fffff;
        pub const PRIORITY_SHIFT: u32 = 21;
        /// Linux's priority for each value of bits 3 and 4 of IPv4's type of service, four bits each (`ip_tos2prio`).
        pub const TOS_PRIORITIES: u32 = 0x4620;

        /// The parts of `Interface::station`, above the MAC address.
        pub const LOWER_SHIFT: u32 = 48;
        pub const RECEIVES: u64 = 0x100000000000000;
        /// It also gets the frames of its link that are for no interface's address. A macvlan does not.
        pub const OWNS_LINK: u64 = 0x200000000000000;
    }

    shared_codes! {
        /// How the source of a packet is checked (RFC 3704 §2.2 and §2.4).
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub enum SourceCheck {
            #[default]
            Off,
            Strict,
            Loose,
        }
    }

    shared_structs! {
        /// One cache line.
        #[derive(Zeroable)]
        pub struct Interface {
            /// Its MAC address, whose first byte is the lowest, what it lies on, and two flags.
            station: AtomicU64,
            /// As they go on the wire, with priority 0.
            tags: AtomicU64,
            /// By Linux's priority, a byte with the outer tag's priority in its low half and the inner one's above.
            egress_priorities: AtomicU64,
            /// By the priority in the inner tag, four bits with Linux's.
            ingress_priorities: AtomicU32,
            ifindex: AtomicU32,
            mtu: AtomicU16,
            tag_bytes: AtomicU8,
            /// An IPv4 packet that comes in by it gets its priority from its type of service.
            prioritizes_by_tos: AtomicU8,
            /// For IPv4 and for IPv6.
            source_checks: [AtomicU8; 2],
            /// Whether it has a filter in, and one out. Only the XDP program reads this.
            filtered: [AtomicU8; 2],
            /// Its link has stopped working, so no frame finds it.
            is_idle: AtomicU8,
            _padding: [u8; 23],
        }

        #[derive(Zeroable)]
        pub struct Interfaces {
            /// A bit for each port whose frames are not simply those of its own interface.
            carriers: AtomicU64,
            /// A bit for each port that leads to a bridge.
            bridged: AtomicU64,
            /// An endpoint may be used only if it has been checked against this version of the kernel's hooks. Zero
            /// while there is no tunnel.
            clearance: AtomicU64,
            _padding: [u64; 5],
            /// By port: what its frames count as coming in on. A standby member has `NO_PORT`.
            lowers: [AtomicU8; SLOTS],
            rows: [Interface; INTERFACES],
            /// By bond and by the hash of a flow: the port that sends it.
            members: [[AtomicU8; MEMBER_BUCKETS]; BONDS],
            /// A hash table of the rows by their tags and station. It holds their numbers plus one.
            index: [AtomicU16; 1 << INDEX_BITS],
        }
    }
}
