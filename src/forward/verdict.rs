//! The pipeline's answer for one packet.

include!("outcome.rs");

impl Outcome {
    pub fn capture_class(self) -> u32 {
        if self.is_by_rule() { DENIED_CLASS } else { self.fate() as u32 }
    }

    pub fn is_by_rule(self) -> bool {
        matches!(self, Self::Denied | Self::Policed)
    }

    /// What the packet becomes when there are too many like it: it needs an ICMP error or ARP, or it
    /// is traffic that only the kernel can deliver, or it is OSPF.
    pub fn when_policed(self) -> Self {
        match self {
            Self::Ospf => Self::OspfRate,
            Self::NoRoute | Self::Unreachable | Self::Unresolved | Self::TtlExpired | Self::Options | Self::TooBig => {
                Self::ExceptionRate
            }
            _ => Self::KernelRate,
        }
    }
}

impl Way {
    pub fn outcome(self) -> Option<Outcome> {
        Outcome::ALL.get(usize::from(self.outcome)).copied()
    }

    /// The direction of the filter, and the place of the rule in it.
    pub fn rule(self) -> Option<(usize, usize)> {
        Some((usize::from(self.rule >= OUTWARD_RULE), usize::from(self.rule & !OUTWARD_RULE).checked_sub(1)?))
    }
}

/// All but the outcome is about a packet that is forwarded, unless it is [`Self::by_rule`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C, align(8))]
pub struct Verdict {
    /// Of the datagram. What followed it in the frame was padding.
    pub length: u16,
    /// The number of the interface that it leaves by, and the slot of the port.
    pub egress: u16,
    pub port: u8,
    pub outcome: Outcome,
    /// Where in its buffer the frame now starts.
    pub start: u8,
    /// With the headers of a tunnel.
    pub tag_bytes: u8,
}

impl Verdict {
    pub const fn of(outcome: Outcome) -> Self {
        Self { length: 0, egress: 0, port: 0, outcome, start: 0, tag_bytes: 0 }
    }

    /// For a packet that a filter drops. The `rule`, as [`Way`] has it, takes the place of the length.
    pub const fn by_rule(outcome: Outcome, egress: u16, rule: u16) -> Self {
        Self { length: rule, egress, ..Self::of(outcome) }
    }

    pub fn way(self, ingress: u16) -> Way {
        let is_routed = self.outcome == Outcome::Forwarded || self.outcome.is_by_rule();
        Way {
            ingress,
            egress: if is_routed { self.egress } else { NO_EGRESS },
            outcome: self.outcome as u16,
            rule: if self.outcome.is_by_rule() { self.length } else { 0 },
        }
    }

    #[inline(always)]
    pub fn frame_length(self) -> u32 {
        super::headers::ETHERNET as u32 + u32::from(self.tag_bytes) + u32::from(self.length)
    }
}
