//! The steps that the stages take for one packet, for `explain`.

use super::interfaces::SourceCheck;
use super::verdict::Outcome;
use crate::fib::{Action, RuleStep};
use crate::firewall::{Connection, Tuple};
use crate::net::{IfIndex, MacAddr};
use std::net::IpAddr;

/// What the operator's firewall means for a packet.
#[derive(Clone, Debug, PartialEq)]
pub enum Screening {
    /// It is stateful, and the packet cannot be one of a TCP or UDP flow.
    OutsideFlows,
    /// It is stateful, so the steps that follow are those of the flow's packets once it is established.
    Flow {
        connection: Option<Connection>,
        seen: Tuple,
    },
    /// This one needs the kernel.
    Rule(String),
    /// No rule does, but the source has no way back, or the translation is for another egress.
    Terms,
    Accepted,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    Arrival {
        interface: IfIndex,
        port: IfIndex,
        engine: &'static str,
    },
    Firewall(Screening),
    /// Whether it may skip the kernel.
    Admission(Result<(), Outcome>),
    /// This address of it is blocked.
    Block(IpAddr),
    /// The `ip rule` that decides.
    Rule(RuleStep),
    /// What the FIB has for its destination.
    Lookup(Action),
    /// The one of several paths that its flow takes, from 0.
    Path {
        chosen: usize,
        of: usize,
    },
    SourceCheck {
        check: SourceCheck,
        passes: bool,
    },
    /// `direction` is 0 on the way in. `rule` counts from 0, as a filter's hits do.
    Filter {
        direction: usize,
        name: String,
        rule: usize,
        permits: bool,
    },
    /// The source and the destination of the outer packet.
    Wrapping([IpAddr; 2]),
    Departure {
        interface: IfIndex,
        port: IfIndex,
        next_hop: MacAddr,
    },
}

/// The address that its connection translates its destination to, if that is another.
pub fn new_destination(steps: &[Step]) -> Option<IpAddr> {
    steps.iter().find_map(|step| match step {
        Step::Firewall(Screening::Flow { connection: Some(it), seen }) => {
            Some(it.translated.addresses[1]).filter(|new| *new != seen.addresses[1])
        }
        _ => None,
    })
}

/// What a stage tells its steps to. The pipeline has `()`, which leaves no code behind.
pub trait Tracer {
    fn note(&mut self, step: impl FnOnce() -> Step);
}

impl Tracer for () {
    #[inline(always)]
    fn note(&mut self, _: impl FnOnce() -> Step) {}
}

impl Tracer for Vec<Step> {
    fn note(&mut self, step: impl FnOnce() -> Step) {
        self.push(step());
    }
}

pub struct Trace {
    pub steps: Vec<Step>,
    pub outcome: Outcome,
    /// As it would leave. It is empty unless the packet is forwarded.
    #[cfg_attr(not(feature = "internals"), expect(dead_code, reason = "tests compare it with the XDP program's"))]
    pub frame: Vec<u8>,
}

impl Trace {
    /// For a packet that is not forwarded.
    pub fn ended(steps: Vec<Step>, outcome: Outcome) -> Self {
        Self { steps, outcome, frame: Vec::new() }
    }
}
