// What a capture and the sampler want, and the copies that a program makes for them.

shared! {
    shared_constants! {
        /// A capture keeps so much of a frame.
        pub const SNAP_LENGTH: usize = 2000;
        /// And a sample so much.
        pub const SAMPLE_LENGTH: usize = 128;
        /// In a capture's filter, for every interface, protocol or port.
        pub const ANY: u32 = 0xffffffff;
    }

    shared_structs! {
        /// Addresses are words as they lie in a packet.
        #[derive(Zeroable)]
        pub struct CaptureFilter {
            slots: AtomicU64,
            network: [AtomicU32; 4],
            mask: [AtomicU32; 4],
            /// The IP version of the network, or zero if there is none.
            version: AtomicU32,
            interface: AtomicU32,
            protocol: AtomicU32,
            port: AtomicU32,
        }

        #[derive(Zeroable)]
        pub struct CaptureTable {
            /// A bit for each class of outcome; zero while nobody captures.
            classes: AtomicU32,
            /// The programs and the workers count here.
            lost: AtomicU32,
            /// One packet in so many is sampled, or none.
            sampling: AtomicU32,
            lost_samples: AtomicU32,
            filter: CaptureFilter,
        }

        #[derive(Clone, Copy, Pod, Zeroable)]
        pub struct CaptureRecord {
            pub time: u64,
            pub length: u32,
            pub way: Way,
            pub spare: u32,
            pub frame: [u8; SNAP_LENGTH],
        }

        #[derive(Clone, Copy, Pod, Zeroable)]
        pub struct SampleRecord {
            /// It stands for so many packets. With zero, a rule logs it.
            pub rate: u32,
            pub length: u32,
            pub way: Way,
            /// It starts with the MAC address that a forwarded packet is sent to.
            pub next_hop: [u8; 8],
            pub frame: [u8; SAMPLE_LENGTH],
        }
    }
}
