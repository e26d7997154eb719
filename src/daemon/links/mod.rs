//! The only thread that reads the links. It publishes them, and repairs the FIB when a carrier is lost.
//!
//! It reads them when the kernel has announced a change or another thread asks, so an idle router reads none.

mod neighbors;
mod orders;
mod polling;
mod thread;

pub use orders::Links;
pub use thread::start;
