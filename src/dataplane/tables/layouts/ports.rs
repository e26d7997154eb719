// The ports, by slot.

shared! {
    shared_structs! {
        /// Half a cache line.
        #[derive(Zeroable)]
        pub struct PortState {
            /// Its first byte is the lowest.
            mac: AtomicU64,
            ifindex: AtomicU32,
            /// The features without which its program would be wrong.
            needs: AtomicU32,
            mtu: AtomicU16,
            /// The longest frame that its sockets take.
            longest: AtomicU16,
            most_backlog: AtomicU16,
            /// If not zero, it takes redirects only from CPUs with a lower number.
            redirect_cpus: AtomicU16,
            /// How many buffers a frame that is redirected to it may have: none, one, or 2 for any number.
            redirect_buffers: AtomicU8,
            forwarder: AtomicU8,
            generic: AtomicU8,
            /// What its other end may leave undone: nothing, 1 for TCP and UDP checksums, or 2 for any offload.
            offloads: AtomicU8,
            /// What its sockets hold, with a ticket in front of the frame.
            capacity: AtomicU16,
            _padding: u16,
        }

        #[derive(Zeroable)]
        pub struct PortTable {
            slots: [PortState; SLOTS],
            /// The cookie of the router's network namespace.
            namespace: AtomicU64,
        }
    }
}
