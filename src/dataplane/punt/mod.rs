//! What a worker does with a packet that it does not forward: it polices it, and gives it to the control thread or the kernel.

pub mod diverted;
pub mod hand_back;
pub mod slow_path;
