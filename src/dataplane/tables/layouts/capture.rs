// What a capture wants, and a copy that a program makes for it.

shared! {
    shared_constants! {
        /// A capture keeps so much of a frame.
        pub const SNAP_LENGTH: usize = 2000;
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
            filter: CaptureFilter,
        }

        #[derive(Clone, Copy, Pod, Zeroable)]
        pub struct CaptureRecord {
            pub time: u64,
            pub length: u32,
            pub interface: u16,
            pub outcome: u16,
            pub frame: [u8; SNAP_LENGTH],
        }
    }
}
