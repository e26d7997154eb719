// What the programs count.

shared! {
    shared_structs! {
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
            _last_generic: u32,
            /// For the IDs of outer IPv4 packets.
            _wrapped: u32,
        }
    }
}
