//! Packet filters: from the rules in the file to tables in which a packet finds the first that it matches.
//!
//! A packet has five fields: two addresses, two ports, and its kind, which is its protocol with its TCP flags and its
//! place in a datagram. The rules cut each field into intervals. A search finds a value's interval, whose *row* has a bit
//! for each rule that allows it. The first bit that all five rows have is the rule. A row also has a summary, with a bit
//! for each of its words that is not zero, so few words are read however many rules there are.

mod classes;
mod classify;
mod compile;
mod hidden;
mod image;
mod key;
mod ledger;
mod rule;
mod tries;

pub use compile::{Filter, Filters};
pub use hidden::hidden_rules;
pub use image::{
    BURST_TICKS, CLOCKS, Clocks, FILTER_LINE_BYTES, FilterBinding, FilterTries, HAS_CLASSES, LINE_TICKS, Ranges,
    TICKS_A_SECOND, WINDOW_LINES,
};
pub use key::{Fragment, Key, TCP, TCP_FLAGS, TRANSPORT_BYTES, transport_bytes};
pub use ledger::{Ledger, RuleCounts};
pub use rule::{ESTABLISHED, Rule};
