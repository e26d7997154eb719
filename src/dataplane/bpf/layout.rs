// What every program and every table has in common.

shared! {
    shared_constants! {
        /// The dead instructions in a program that is bound to a device. `margin.rs` explains them.
        pub const PADDING: usize = 12288;
    }

    shared_structs! {
        /// What a port's program is told before it is loaded.
        #[derive(Clone, Copy, Pod, Zeroable)]
        pub struct Variant {
            pub slot: u32,
            pub features: u32,
        }

        /// Says which of a table's two banks is in use, by its lowest bit.
        #[derive(Zeroable)]
        pub struct Banks {
            generation: AtomicU64,
        }
    }
}
