//! The control thread, which owns the `Router`.
//!
//! `turn` gives it its input, and has the `installer` pass its choices on. `tasks` is what the thread's tasks share, and
//! `view` what a report is told of the machine.

pub mod hindrance_log;
pub mod installer;
pub mod ipv6;
pub mod ospf_io;
pub mod running;
pub mod standing;
pub mod tasks;
pub mod turn;
mod view;
