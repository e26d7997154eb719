// The prefixes that the operator has blocked.

shared! {
    shared_constants! {
        /// Addresses of a family that share so many bits have one bit in the table.
        pub const BLOCK_BITS: u32 = 20;
    }

    shared_structs! {
        #[derive(Zeroable)]
        pub struct BlockTable {
            /// By family: whether there is any block.
            is_used: [AtomicU32; 2],
            /// By family: set where a block holds any of those addresses. Most packets need no more.
            near: [[AtomicU64; 1 << (BLOCK_BITS - 6)]; 2],
        }

        /// A prefix in the map of blocks, whose first 32 bits name its family.
        #[derive(Clone, Copy, Pod, Zeroable)]
        pub struct BlockKey {
            pub bits: u32,
            pub is_ipv6: u32,
            pub address: [u8; 16],
        }

        #[derive(Clone, Copy, Pod, Zeroable)]
        pub struct BlockHits {
            pub packets: u64,
            pub bytes: u64,
        }
    }
}
