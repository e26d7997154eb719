// A compiled filter. `classify.rs` and `ebpf/tables/filters.h` read it. Places count from the filter's own start.

shared! {
    shared_constants! {
        pub const FILTER_LINE_BYTES: usize = 64;
        /// In an element of the XDP program's array. Finding one takes a call, so most filters should lie in one.
        pub const WINDOW_LINES: usize = 1 << 16;
        /// The keys in a line of a search tree, and so the branches of a node.
        pub const FANOUT: usize = 16;
        pub const FIELDS: usize = 5;
        /// A row's bits lie in blocks of one line, which rows share.
        pub const BLOCK_WORDS: usize = 8;
        /// Both ports of a later fragment. The DSCP lies above the first.
        pub const NO_PORTS: u32 = 0x10000;
        pub const DSCP_SHIFT: u32 = 17;
        /// A packet's kind is its protocol, or this plus its TCP flags. Its place in a datagram lies above.
        pub const TCP_KINDS: u32 = 256;
        pub const FRAGMENT_SHIFT: u32 = 9;
        /// Where a rule goes by them, the class of a packet's length lies above its second port, and that of its TTL
        /// above its kind. A byte for each TTL and then for each length gives the class, from these bytes of the filter on.
        pub const LENGTH_SHIFT: u32 = 17;
        pub const TTL_SHIFT: u32 = 11;
        pub const TTL_CLASSES_AT: usize = 128;
        pub const LENGTH_CLASSES_AT: usize = 384;
        /// Added to the line of such a filter in a binding.
        pub const HAS_CLASSES: u32 = 0x20000000;
        /// A rule's ruling has these flags, then its number from 1, and then that of its act. An act is two words: its rate
        /// or zero, and its flags.
        pub const RULING_PERMITS: u32 = 1;
        pub const RULING_ACTS: u32 = 2;
        pub const RULING_RULE_SHIFT: u32 = 2;
        pub const RULING_ACT_SHIFT: u32 = 16;
        pub const ACT_LOGS: u32 = 1;
        /// The rate is in kbit/s.
        pub const ACT_BY_BYTES: u32 = 2;
        /// The time of the policers, in which a short packet at 100 Gbit/s still takes many ticks.
        pub const TICKS_A_SECOND: u64 = 16000000000;
        /// A quiet spell earns a burst of this long at the full rate.
        pub const BURST_TICKS: u64 = 800000000;
        /// Ten lines a second, and as many in a burst.
        pub const LINE_TICKS: u64 = 1600000000;
        /// For the acts of two versions of the filters.
        pub const CLOCKS: usize = 8192;
        /// What TCP's header must have, and what those of UDP, SCTP and ICMP must.
        pub const TRANSPORT_BYTES: usize = 20;
        pub const PORT_BYTES: usize = 4;
        /// A slot of a trie has the mask of its node's index below this bit, and the word at which that node starts above.
        pub const NODE_SHIFT: u32 = 8;
        /// A trie takes two bytes of an address, and then this many bits at each further level.
        pub const NARROW_STRIDE: u32 = 4;
    }

    shared_codes! {
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub enum Fragment {
            #[default]
            Whole,
            First,
            Later,
        }
    }

    shared_structs! {
        /// Finds the interval of a value. Each key is the last value of an interval.
        #[derive(Clone, Copy, Default, Pod, Zeroable)]
        pub struct Search {
            /// For numbers, the root of a tree in which node N has the children from 16 N + 1, and whose keys have their
            /// top bit turned over. For IPv6, a plain list.
            pub line: u32,
            /// The levels of the tree, or the length of the list.
            pub size: u32,
            /// Plus the node or the place at which the search ends, the word that says where the row is.
            pub rows: u32,
            /// The bits of a value that count. Those of the DSCP do not if no rule goes by it.
            pub mask: u32,
        }

        /// A row is its summary, and then the line of each of its blocks.
        #[derive(Clone, Copy, Default, Pod, Zeroable)]
        pub struct FilterHeader {
            /// The IPv4 source and destination, both ports, and the kind.
            pub searches: [Search; FIELDS],
            pub ipv6_searches: [Search; 2],
            _padding: u16,
            /// Of the counts of one CPU. They are packets and bytes: by rule, for malformed packets, and by act for what is policed.
            count_lines: u16,
            pub summary_words: u16,
            /// One more than the file has, as the last denies all. A malformed packet counts as the next.
            pub rules: u16,
            /// The word at which the ruling of each rule lies, then that for a malformed packet, and then the acts.
            pub rulings: u32,
            lines: u32,
        }

        /// For the XDP program, by interface: the line at which its filter starts, in and out, or zero.
        #[derive(Clone, Copy, Default, Pod, Zeroable)]
        pub struct FilterBinding {
            pub lines: [u32; 2],
        }

        /// In the line before a filter of the XDP program. `tries.rs` describes them.
        #[derive(Clone, Copy, Default, Pod, Zeroable)]
        pub struct FilterTries {
            /// A slot for each field. They are zero if it has no tries.
            pub roots: [u32; FIELDS],
            /// That of its first act.
            pub first_clock: u32,
            _padding: [u32; 10],
        }

        /// For one act, the ticks at which what it has admitted will have been paid for: by its policer, and by its log.
        #[derive(Zeroable)]
        pub struct Clock {
            pub paid_until: [AtomicU64; 2],
            _padding: [u64; 6],
        }

        #[derive(Zeroable)]
        pub struct Clocks {
            pub acts: [Clock; CLOCKS],
        }
    }
}
