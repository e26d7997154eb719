// The packets that the kernel must see.

shared! {
    shared_constants! {
        /// Two IPv4 addresses are near if they share so many bits.
        pub const NEAR_BITS: u32 = 12;
    }

    shared_structs! {
        #[derive(Zeroable)]
        pub struct DetourTable {
            banks: Banks,
            /// The longest IPv6 packet that may skip the kernel. It is zero while the kernel does not forward IPv6.
            longest_ipv6: AtomicU32,
            /// By family: whether any class applies on any interface.
            is_used: [AtomicU16; 2],
            /// By interface, bank and family: the classes that apply to transit packets, and to OSPF.
            classes: [[[[AtomicU64; 2]; 2]; 2]; INTERFACES],
            /// By bank, side and the start of an IPv4 address: the classes that have a prefix near it. Most packets need no more.
            near: [[[AtomicU64; 1 << NEAR_BITS]; 2]; 2],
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
