// What a plan tells the XDP program of a port.

shared! {
    shared_constants! {
        /// Queues beyond these are left to the kernel.
        pub const MAX_QUEUES: u32 = 256;

        /// `Features` describes these.
        pub const FEATURE_FORWARDING: u32 = 1;
        pub const FEATURE_IPV6: u32 = 2;
        pub const FEATURE_TAGS: u32 = 4;
        pub const FEATURE_OFFLOADS: u32 = 8;
        pub const FEATURE_SOURCE_CHECKS: u32 = 16;
        pub const FEATURE_FILTERS: u32 = 32;
        pub const FEATURE_FLOWS: u32 = 64;
        pub const FEATURE_RULES: u32 = 128;
        pub const FEATURE_BRIDGES: u32 = 256;
        pub const FEATURE_TUNNELS: u32 = 512;
    }

    shared_codes! {
        /// Who forwards the plain transit packets that come in by a port.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Forwarder {
            Kernel,
            Workers,
            Driver,
        }
    }
}
