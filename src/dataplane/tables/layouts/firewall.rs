// The proofs about the firewall, and the leases of flows.

shared! {
    shared_constants! {
        /// The place of an interface that a proof is not about.
        pub const NO_PLACE: u16 = 0xffff;
        /// For the branches of both families.
        pub const BRANCH_BYTES: usize = 256 << 20;
        /// Of IPv4, and half as many of IPv6.
        pub const LEASES: usize = 1 << 17;
    }

    shared_structs! {
        #[derive(Zeroable)]
        pub struct FamilyProof {
            root: AtomicU32,
            /// Those that every permit has.
            flags: AtomicU16,
            /// Whether the kernel applies the translations that connections have.
            translates: AtomicU8,
            /// The lowest bit of the number of commits that the ruleset has had, as in the kernel's `gencursor`.
            cursor: AtomicU8,
        }

        /// It has one bank, which is written while every family's passage is the kernel.
        #[derive(Zeroable)]
        pub struct FirewallTable {
            banks: Banks,
            /// The program puts the generation here when it finds that the ruleset has changed.
            outdated: AtomicU64,
            seed: AtomicU64,
            /// In a second, of the kernel's clock.
            ticks: AtomicU32,
            passages: [AtomicU8; 2],
            _padding: u16,
            proofs: [FamilyProof; 2],
            places: [AtomicU16; INTERFACES],
        }

        /// Asks for a TCP connection to be loosened.
        #[derive(Clone, Copy, Pod, Zeroable)]
        pub struct Plea {
            is_ipv6: u32,
            tuple: [u32; TUPLE_WORDS],
        }
    }
}
