// The maps of the BPF programs. Both sides write to those that are made of atomics.

shared! {
    shared_constants! {
        /// Queues beyond these are left to the kernel.
        pub const MAX_QUEUES: u32 = 256;
        /// The place in a port's map of sockets of one that is there for as long as the router runs.
        pub const LIFELINE: u32 = MAX_QUEUES;
        pub const SET_BITS: u32 = 12;
        pub const SET_MULTIPLIER: u32 = 0x9e3779b1;
        /// A capture keeps so much of a frame.
        pub const SNAP_LENGTH: usize = 2000;
        /// In a capture's filter, for every interface, protocol or port.
        pub const ANY: u32 = 0xffffffff;

        /// The sizes of the FIB. `driver_table.rs` checks that they are those of `fib`.
        pub const GROUPS: usize = 32768;
        pub const MEMBERS: usize = 64;
        pub const FLOW_BUCKETS: usize = 256;
        pub const TAIL: u16 = 0x8000;
        pub const CHUNK_BYTES: usize = 512;
        /// Packets for any further sets of equal paths go to the workers.
        pub const SPREADS: usize = 1024;
        pub const SPREAD_BYTES: usize = 2048;

        /// The parts of the table that grow lie in a space of which only the pages in use exist.
        pub const PAGE_BYTES: usize = 128 << 10;
        pub const SPACE_BYTES: usize = 144 << 20;
        pub const MIDDLES_AT: usize = 0;
        pub const TAILS_AT: usize = 32 << 20;
        pub const BANKS_AT: usize = 48 << 20;
        pub const BANK_BYTES: usize = 8 << 20;
        pub const IPV6_AT: usize = 64 << 20;
        /// The middle chunks again, with one byte for each slot, so that twice as much of the table stays in the
        /// caches. A slot that does not fit reads as `LONG_SLOT`.
        pub const SHORT_MIDDLES_AT: usize = 128 << 20;
        pub const LONG_SLOT: u16 = 255;
        /// These are counted from the start of a bank.
        pub const ENTRIES_AT: usize = 0;
        pub const SPREADS_AT: usize = 4 << 20;
        pub const SOURCES_AT: usize = 6 << 20;
    }

    shared_codes! {
        /// Who forwards the plain transit packets that come in by a port.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Forwarder {
            Kernel,
            Workers,
            Driver,
        }
    }

    shared_structs! {
        /// Half a cache line.
        #[derive(Zeroable)]
        pub struct PortState {
            /// Its first byte is the lowest.
            pub mac: AtomicU64,
            pub ifindex: AtomicU32,
            pub mtu: AtomicU16,
            /// The longest frame that its sockets take.
            pub longest: AtomicU16,
            pub most_backlog: AtomicU16,
            /// If not zero, it takes redirects only from CPUs with a lower number.
            pub redirect_cpus: AtomicU16,
            /// How many buffers a frame that is redirected to it may have: none, one, or 2 for any number.
            pub redirect_buffers: AtomicU8,
            pub forwarder: AtomicU8,
            pub generic: AtomicU8,
            /// What its other end may leave undone: nothing, 1 for TCP and UDP checksums, or 2 for any offload.
            pub offloads: AtomicU8,
            _padding: u64,
        }

        /// Addresses are words as they lie in a packet.
        #[derive(Zeroable)]
        pub struct CaptureFilter {
            pub slots: AtomicU64,
            pub network: [AtomicU32; 4],
            pub mask: [AtomicU32; 4],
            /// The IP version of the network, or zero if there is none.
            pub version: AtomicU32,
            pub interface: AtomicU32,
            pub protocol: AtomicU32,
            pub port: AtomicU32,
        }

        /// Each key has two places. One that finds both taken is left out, so a set serves only shortcuts.
        #[derive(Zeroable)]
        pub struct Set {
            pairs: [[AtomicU32; 2]; 1 << SET_BITS],
        }

        #[derive(Zeroable)]
        pub struct Shared {
            /// A bit for each; zero while nobody captures.
            pub captured_fates: AtomicU32,
            pub capture_lost: AtomicU32,
            /// The cookie of the router's network namespace.
            pub namespace: AtomicU64,
            /// Its lowest bit names the bank of detours that is in use.
            pub detour_generation: AtomicU32,
            /// Until the FIB holds every IPv6 route, IPv6 is left to the kernel.
            has_ipv6_routes: AtomicU32,
            /// The longest IPv6 packet that may skip the kernel. It is zero while the kernel does not forward IPv6.
            pub longest_ipv6: AtomicU32,
            /// Some of this host's IPv4 addresses are in the map `more_locals`.
            pub has_more_locals: AtomicU32,
            /// By bank and family: the classes of detour that apply on any interface.
            pub used_classes: [[AtomicU64; 2]; 2],
            pub ports: [PortState; SLOTS],
            pub interfaces: Interfaces,
            /// By interface, bank and family: the classes of detour that apply to transit packets, and to OSPF.
            pub detour_classes: [[[[AtomicU64; 2]; 2]; 2]; INTERFACES],
            locals: Set,
            ipv6_locals: Set,
            neighbors: Set,
            pub filter: CaptureFilter,
        }

        /// `offered` less `drained` is the backlog of a queue. Each has its own writer, and so its own cache line.
        #[derive(Zeroable)]
        pub struct Backlog {
            pub offered: AtomicU32,
            /// The program reads the worker's line only when this copy says that the backlog is long.
            _drained_copy: u32,
            _padding: [u32; 14],
            pub drained: AtomicU32,
            _more_padding: [u32; 15],
        }

        #[derive(Zeroable)]
        pub struct Bank {
            pub root: [AtomicU16; 1 << 16],
            /// By a packet's type of service, where the entries of its topology start.
            pub runs: [AtomicU32; 256],
            pub ipv6_root: AtomicU64,
        }

        /// The part of the in-driver engine's table whose size is fixed.
        #[derive(Zeroable)]
        pub struct Table {
            /// Its lowest bit names the bank in use.
            pub generation: AtomicU64,
            pub seed: AtomicU64,
            _padding: [u64; 6],
            pub banks: [Bank; 2],
            /// By group: a packet went to its stale neighbor.
            pub used: [AtomicU8; GROUPS],
        }

        #[derive(Clone, Copy, Pod, Zeroable)]
        pub struct Counts {
            pub received: u64,
            pub transmitted: u64,
            /// Redirected packets that the egress dropped: those that came in here, and those that were to leave here.
            /// The kernel tells only the ports.
            pub refused_in: u64,
            pub refused_out: u64,
            pub outcomes: [u64; OUTCOMES],
        }

        /// The counts of as many interfaces as there are slots. Each CPU has its own.
        #[derive(Clone, Copy, Pod, Zeroable)]
        pub struct CountPage {
            pub interfaces: [Counts; SLOTS],
            /// The slot of the last generic port that redirected a packet.
            _last_generic: u64,
        }

        #[derive(Clone, Copy, Pod, Zeroable)]
        pub struct CaptureRecord {
            pub time: u64,
            pub length: u32,
            pub interface: u16,
            pub outcome: u16,
            pub frame: [u8; SNAP_LENGTH],
        }

        /// A prefix in the map of detours, whose first 32 bits name a family, a bank and a side.
        #[derive(Clone, Copy, Pod, Zeroable)]
        pub struct DetourKey {
            pub bits: u32,
            /// Twice the bank, one more for a destination, and four more for IPv6.
            pub bank_and_side: u32,
            pub address: [u8; 16],
        }
    }
}
