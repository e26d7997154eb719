// This host's addresses, and its OSPF neighbors.

shared! {
    shared_constants! {
        pub const SET_BITS: u32 = 12;
        pub const SET_MULTIPLIER: u32 = 0x9e3779b1;
        pub const FOLD_MULTIPLIER: u64 = 0x61c88647;
    }

    shared_structs! {
        /// Each member has two places. One that finds both taken is left out, so a set serves only shortcuts.
        #[derive(Zeroable)]
        pub struct Set {
            pairs: [[AtomicU32; 2]; 1 << SET_BITS],
        }

        #[derive(Zeroable)]
        pub struct LocalTable {
            /// Until the FIB holds every IPv6 route and address, IPv6 is left to the kernel.
            knows_ipv6: AtomicU32,
            /// Some of this host's IPv4 addresses are in the map `more_locals`.
            has_more: AtomicU16,
            /// Some of its IPv6 ones are in no set.
            has_more_ipv6: AtomicU16,
            ipv4: Set,
            ipv6: Set,
            neighbors: Set,
        }
    }
}
