//! The workers, which forward on the `af_xdp` engine and take the exceptions of both.
//!
//! `threads` starts them and gives them orders. Each takes `turns` round its `lane`s, a `batch` at a time, and sends by a
//! `tx_queue` of its own or through a `relay`. They share no lock with any thread.

mod batch;
mod countdown;
mod crew;
pub mod lane;
mod patience;
mod relay;
mod threads;
mod turns;
pub mod tx_queue;

pub use crew::Crew;
pub use threads::Workers;
