// The queues of one port.

shared! {
    shared_constants! {
        /// The place in a port's map of sockets of one that is there for as long as the router runs.
        pub const LIFELINE: u32 = MAX_QUEUES;
    }

    shared_structs! {
        /// `offered` less `drained` is the backlog of a queue. Each has its own writer, and so its own cache line.
        #[derive(Zeroable)]
        pub struct Backlog {
            offered: AtomicU32,
            /// The program reads the worker's line only when this copy says that the backlog is long.
            _drained_copy: u32,
            _padding: [u32; 14],
            drained: AtomicU32,
            _more_padding: [u32; 15],
        }
    }
}
