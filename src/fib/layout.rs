// What a lookup ends in, and the slots of the IPv6 trie, which `ipv6/trie.rs` describes.

shared! {
    shared_constants! {
        /// The trie's memory is counted in cache lines. No node lies across a multiple of `PAGE_LINES`.
        pub const LINE_WORDS: usize = 8;
        pub const PAGE_LINES: usize = 2048;
        pub const LINES: usize = 1 << 21;
        /// Where the fields of a slot start, above its leaf.
        pub const LINE_SHIFT: u32 = 32;
        pub const DEPTH_SHIFT: u32 = 56;
        pub const SHORTCUT_SHIFT: u32 = 60;

        /// The index has the nodes at this depth and the next two, which hold the prefixes from /25 to /48.
        pub const FIRST_INDEXED: usize = 3;
        pub const INDEXED_DEPTHS: usize = 3;
        pub const INDEX_LINES: usize = 1 << 18;
        /// A tag is the bytes of the address that lead to a node, and above them its depth.
        pub const TAG_DEPTH_SHIFT: u32 = 40;
        pub const TAG_BITS: u32 = 43;
        pub const INLINE_LEAVES: usize = 20;
        /// In the place of such a leaf: the node's own slot must be read.
        pub const READ_SLOT: u8 = 255;
        /// For hashes. It is the golden ratio's fraction: odd, and with well-mixed bits.
        pub const MULTIPLIER: u64 = 0x9e3779b97f4a7c15;

        /// A port is known by its slot. The last has no port.
        pub const SLOTS: usize = 64;
        /// An interface is known by its number. That of a port's own interface is the port's slot.
        pub const INTERFACES: usize = 8192;
        /// No datagram is shorter.
        pub const LEAST_LIMIT: u16 = 20;
        pub const LISTED_SOURCES: usize = 4;
        /// In the last place of `Sources::stacked`, if there are more than it holds.
        pub const MORE_SOURCES: u16 = 0xffff;

        /// The router's own table has place 0. The others are those that `ip rule` names.
        pub const TABLES: usize = 32;
        /// For each family.
        pub const RULE_STEPS: usize = 256;
        /// A packet that matches more steps without finding a route is left to the kernel.
        pub const MOST_MATCHES: usize = 16;
        /// What a step compares: a word with the ingress, the type of service and the protocol, and then the
        /// addresses. Those of IPv4 fill one word.
        pub const RULE_WORDS: usize = 5;
        pub const TOS_SHIFT: u32 = 32;
        pub const PROTOCOL_SHIFT: u32 = 40;
        /// The index of the loopback interface in every namespace.
        pub const LOOPBACK: u32 = 1;
    }

    shared_codes! {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, bytemuck::NoUninit)]
        pub enum Action {
            Forward,
            /// Choose among several entries by the flow.
            Spread,
            /// Forward, and ask for the neighbor to be confirmed.
            Stale,
            NotAPort,
            KernelRoute,
            /// The kernel must send it, for what it has on the egress.
            KernelPath,
            NoRoute,
            Unresolved,
            Local,
            Unreachable,
            Blackhole,
            Martian,
        }

        /// What a step does with a packet that it matches.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, bytemuck::NoUninit)]
        pub enum Deed {
            /// Its target is the place of a table.
            #[default]
            Lookup,
            /// Its target is a later step.
            Jump,
            /// Its target is a leaf.
            End,
        }
    }

    shared_structs! {
        /// Nearly all that a lookup needs of a node of the IPv6 trie. `ipv6/index.rs` describes it.
        #[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
        #[repr(align(64))]
        pub struct IndexLine {
            /// A bit for each value of the byte at which a run of equal slots starts.
            pub starts: [u64; 4],
            /// The node's tag, and above that its line. Zero if there is no node.
            pub head: u64,
            /// For each word of `starts`, the runs that start in those before it.
            pub earlier: [u8; 4],
            /// Those of the first runs.
            pub leaves: [u8; INLINE_LEAVES],
        }

        #[derive(Clone, Copy, Debug, PartialEq, Eq, bytemuck::NoUninit)]
        #[repr(align(16))]
        pub struct Entry {
            /// The destination and source addresses, as they go on the wire.
            pub macs: [u8; 12],
            /// The longest datagram that is forwarded with no further check. Below `LEAST_LIMIT` it is the code of
            /// another action, so one comparison tests both the length and the action.
            pub limit: u16,
            /// The number of the egress.
            pub interface: u16,
        }

        /// The interfaces by which a group's addresses are reached, for the reverse-path check.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, bytemuck::NoUninit)]
        pub struct Sources {
            /// A bit for each port's own interface. The last bit says that there is a way by any interface.
            pub ports: u64,
            /// The numbers of the others, and then zeroes.
            pub stacked: [u16; LISTED_SOURCES],
        }

        /// One `ip rule`.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, bytemuck::NoUninit)]
        pub struct RuleStep {
            /// For each word, what it must be under a mask, and then that mask.
            pub terms: [[u64; 2]; RULE_WORDS],
            /// The first and the last, of the source and then of the destination.
            pub ports: [[u16; 2]; 2],
            /// These two are only for `explain`.
            pub priority: u32,
            pub table: u32,
            pub target: u16,
            pub deed: Deed,
            /// A lookup counts only if its route has this rank or a higher one.
            pub least_rank: u8,
            pub is_inverted: u16,
            /// It goes by the protocol or the ports.
            pub asks_transport: u16,
        }

        /// What the rules go by.
        #[derive(Clone, Copy, Debug, Default)]
        pub struct RuleFacts {
            pub words: [u64; RULE_WORDS],
            pub ports: [u16; 2],
            /// Linux would look further for the protocol or the ports.
            pub is_opaque: u16,
            pub is_ipv6: u16,
        }
    }
}
