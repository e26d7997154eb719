//! The thread that follows the firewall, IPsec, tc and the rest, and hands the kernel the traffic that they concern.

mod clearing;
mod news;
mod orders;
mod pleas;
mod tables;
mod thread;

pub use orders::{Waivers, Watch};
pub use thread::start;
