//! The thread that follows the firewall, IPsec, tc and the rest, and hands the kernel the traffic that they concern.

mod news;
mod orders;
mod pleas;
mod thread;

pub use orders::{Waivers, Watch};
pub use thread::start;
