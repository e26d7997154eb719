// The packets that the kernel must see.

shared! {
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
