// The in-driver engine's copy of the FIB.

shared! {
    shared_constants! {
        /// The sizes of the FIB. `routes.rs` checks that they are those of `fib`.
        pub const GROUPS: usize = 32768;
        pub const MEMBERS: usize = 64;
        pub const FLOW_BUCKETS: usize = 256;
        pub const TAIL: u16 = 0x8000;
        pub const CHUNK_BYTES: usize = 512;
        /// Packets for any further sets of equal paths go to the workers.
        pub const SPREADS: usize = 1024;
        pub const SPREAD_BYTES: usize = 2048;

        /// The parts of the table that grow lie in a space of which only the pages in use exist. Each
        /// routing table has such a space for its tries. The first also has the groups in its banks, and the others
        /// the root of their IPv4 trie.
        pub const PAGE_BYTES: usize = 128 << 10;
        pub const SPACE_BYTES: usize = 242 << 20;
        pub const MIDDLES_AT: usize = 0;
        pub const TAILS_AT: usize = 32 << 20;
        pub const BANKS_AT: usize = 48 << 20;
        pub const BANK_BYTES: usize = 8 << 20;
        pub const IPV6_AT: usize = 64 << 20;
        /// The middle chunks again, with one byte for each slot, so that twice as much of the table stays in the
        /// caches. A slot that does not fit reads as `LONG_SLOT`.
        pub const SHORT_MIDDLES_AT: usize = 192 << 20;
        pub const LONG_SLOT: u16 = 255;
        /// The IPv6 trie's index, once for each bank: a page of seeds, and then the lines.
        pub const INDEXES_AT: usize = 208 << 20;
        pub const INDEX_BYTES: usize = 17 << 20;
        /// These are counted from the start of a bank.
        pub const ENTRIES_AT: usize = 0;
        pub const SPREADS_AT: usize = 4 << 20;
        pub const SOURCES_AT: usize = 6 << 20;
        /// The steps of IPv4, and after `RULE_STEPS` of them those of IPv6.
        pub const RULES_AT: usize = 7 << 20;
    }

    shared_structs! {
        #[derive(Zeroable)]
        pub struct Ipv6Root {
            slot: AtomicU64,
            index_secret: AtomicU64,
            /// Zero while the index is empty.
            index_lines: AtomicU32,
            /// One less than the number of its buckets.
            index_mask: AtomicU32,
        }

        /// Those of one bank.
        #[derive(Zeroable)]
        pub struct Roots {
            /// That of the router's own table.
            ipv4: [AtomicU16; 1 << 16],
            /// For IPv4 and for IPv6.
            rule_counts: [AtomicU32; 2],
            /// By a packet's type of service, where the entries of its topology start.
            runs: [AtomicU32; 256],
            ipv6: [Ipv6Root; TABLES],
            /// By group.
            ranks: [AtomicU8; GROUPS],
        }

        /// The part whose size is fixed.
        #[derive(Zeroable)]
        pub struct RouteTable {
            banks: Banks,
            seed: AtomicU64,
            _padding: [u64; 6],
            roots: [Roots; 2],
            /// By group: a packet went to its stale neighbor. The programs set it.
            used: [AtomicU8; GROUPS],
        }
    }
}
