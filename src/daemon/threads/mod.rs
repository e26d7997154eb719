//! How the router's threads talk. One gives another an order through its `mailbox`, and waits only if it asks for an
//! answer. What a thread knows it publishes as a snapshot in an `ArcSwap`, which anybody reads without waiting.

pub mod clock;
pub mod events;
pub mod mailbox;
