// What the programs count.

shared! {
    shared_constants! {
        /// The two elements of a page. The second has the bytes of the packets in the first, but for those that are forwarded.
        pub const OF_PACKETS: u32 = 0;
        pub const OF_BYTES: u32 = 1;
    }

    shared_structs! {
        #[derive(Clone, Copy, Pod, Zeroable)]
        pub struct Counts {
            pub transmitted: u64,
            /// These lie here so that a forwarded packet writes to one cache line of each interface.
            pub transmitted_bytes: u64,
            pub forwarded_bytes: u64,
            /// The frames that came in and were not forwarded in the driver.
            pub delivered: u64,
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
            _last_generic: u32,
            /// For the IDs of outer IPv4 packets.
            _wrapped: u32,
            /// Of the last frame that was redirected, as it came and as it left.
            _last_lengths: [u16; 2],
            /// How many packets from now the next is sampled.
            _until_sample: u32,
        }
    }
}
