//! Which forwarded packets the operator's nftables ruleset is sure to accept unchanged. This is a pure function.
//!
//! `ruleset` is what the kernel holds. `walk` follows every path through its chains at once, with `fields` and `values`
//! for what a rule reads of a packet. The answer is a `diagram`, whose leaves accept or name the rule that needs the kernel.
//! `proof` turns that into the branches that both engines follow by a packet's `facts`. What is not understood needs the kernel.

mod diagram;
mod facts;
mod fields;
mod proof;
mod ruleset;
mod values;
mod walk;

pub use facts::*;
pub use fields::{Interface, Setting};
pub use proof::{Proof, Reason, prove};
pub use ruleset::*;
