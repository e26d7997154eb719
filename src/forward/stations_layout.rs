// Where the MAC addresses on bridges and tunnels are. `stations.rs` and `ebpf/tables/stations.h` read these.

shared! {
    shared_constants! {
        pub const STATION_BUCKET_BITS: u32 = 13;
        /// A station that finds its bucket full is left to the kernel.
        pub const BUCKET_STATIONS: usize = 8;
        /// A key is 48 bits with a scope above them. For a MAC address that is the number of its interface, and the
        /// address of all zeros stands for every other. These are the scopes of a member by its port or bond and its
        /// VLAN, and of an endpoint by the hash of its receipt.
        pub const SCOPE_MEMBERS: u64 = 0x4000;
        pub const SCOPE_RECEIPTS: u64 = 0x8000;
        pub const ENDPOINTS: usize = 2048;
        pub const ENDPOINT_WORDS: usize = 20;
        pub const LISTED_INTERFACES: usize = 4;
        /// In the first place of such a list.
        pub const ANY_INTERFACE: u32 = 0xffffffff;
        /// The most that a tunnel puts before a packet, with its inner Ethernet header.
        pub const MOST_WRAPPING_BYTES: usize = 80;

        /// The flags of an endpoint. The first two say what may be inside.
        pub const ENDPOINT_CARRIES_IPV4: u32 = 0x1;
        pub const ENDPOINT_CARRIES_IPV6: u32 = 0x2;
        pub const ENDPOINT_ETHERNET: u32 = 0x4;
        pub const ENDPOINT_GRE: u32 = 0x8;
        pub const ENDPOINT_VXLAN: u32 = 0x10;
        pub const ENDPOINT_SIT: u32 = 0x20;
        pub const ENDPOINT_PPPOE: u32 = 0x40;
        pub const ENDPOINT_INHERITS_TTL: u32 = 0x80;
        pub const ENDPOINT_INHERITS_CLASS: u32 = 0x100;
        /// The ECN bits are just a part of the class. Otherwise they follow RFC 6040.
        pub const ENDPOINT_IGNORES_ECN: u32 = 0x200;
        /// The outer packet has DF if an inner IPv4 one has, and if the inner one is IPv6.
        pub const ENDPOINT_INHERITS_DF: u32 = 0x400;
        pub const ENDPOINT_DF_FOR_IPV6: u32 = 0x800;
        pub const ENDPOINT_INHERITS_LABEL: u32 = 0x1000;
        /// An outer packet that would have no flow label gets one from the hash of the inner flow.
        pub const ENDPOINT_HASHES_LABEL: u32 = 0x2000;
        pub const ENDPOINT_SENDS_CHECKSUM: u32 = 0x4000;
        /// Of UDP.
        pub const ENDPOINT_NEEDS_CHECKSUM: u32 = 0x8000;
        /// The kernel must see a frame from a MAC address that it does not know to be behind this endpoint.
        pub const ENDPOINT_LEARNS: u32 = 0x10000;

        /// What a receipt has above the protocol: that an Ethernet frame is inside, that an option limits further
        /// encapsulation, and from this bit on GRE's flags or UDP's destination port, as they lie in the packet.
        pub const RECEIPT_ETHERNET: u32 = 0x100;
        pub const RECEIPT_LIMITED: u32 = 0x200;
        pub const RECEIPT_DETAIL_SHIFT: u32 = 16;
        /// In the place of a protocol.
        pub const RECEIPT_PPPOE: u32 = 0x400;
        /// Such labels are for flows without state, whatever `flowlabel_state_ranges` is.
        pub const STATELESS_LABEL: u32 = 0x80000;
    }

    shared_structs! {
        /// What a key stands for.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
        pub struct Place {
            /// The number of the member or of the endpoint.
            pub member: u16,
            pub interface: u16,
            /// That of the tag on the wire, or zero.
            pub vlan: u16,
            /// As an interface has it. With `NO_PORT` the kernel must send.
            pub lower: u8,
            /// A frame from it has skipped the kernel. The programs set it.
            pub is_seen: u8,
        }

        #[derive(Zeroable)]
        pub struct Station {
            /// Zero if it is free.
            key: AtomicU64,
            place: AtomicU64,
        }

        /// What tells the packets that come from an endpoint.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
        pub struct Receipt {
            /// The source and the destination, as they lie in the packet. For PPPoE, the peer's MAC address.
            pub addresses: [u32; 8],
            pub kind: u32,
            /// The key, the VNI or the session, as it lies in the packet.
            pub id: u32,
        }

        /// The far end of a tunnel.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
        pub struct Endpoint {
            pub receipt: Receipt,
            /// The outer IP header and what follows it, with zeros for all that goes by the packet.
            pub ip: [u32; 12],
            pub shim: [u32; 4],
            /// The indices of the interfaces by which outer packets may come in, and of those by which they may leave.
            pub entrances: [u32; LISTED_INTERFACES],
            pub exits: [u32; LISTED_INTERFACES],
            /// The index of the one by which they pass a strict check of their source.
            pub way_back: u32,
            pub flags: u32,
            /// The first of UDP's source ports, and how many there are.
            pub ports: [u16; 2],
            /// The number of the tunnel's interface, and for PPPoE that of the one beneath it.
            pub interface: u16,
            pub underlay: u16,
            /// The longest outer packet, if the path has an MTU of its own.
            pub limit: u16,
            pub ip_bytes: u8,
            pub shim_bytes: u8,
            /// Those two, and the inner Ethernet header.
            pub wrapping_bytes: u8,
            /// That of the outer packet, unless it is inherited.
            pub class: u8,
            pub spare: u16,
        }

        #[derive(Zeroable)]
        pub struct EndpointCell {
            /// The clearance that it has been checked against, and below that a count of its changes. Zero during one.
            stamp: AtomicU64,
            /// The kernel is to send the next packet, which keeps its conntrack entry alive.
            is_due: AtomicU64,
            words: [AtomicU64; ENDPOINT_WORDS],
        }

        #[derive(Zeroable)]
        pub struct Stations {
            buckets: [[Station; BUCKET_STATIONS]; 1 << STATION_BUCKET_BITS],
            endpoints: [EndpointCell; ENDPOINTS],
        }
    }
}
