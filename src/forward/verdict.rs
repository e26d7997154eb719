//! The pipeline's answer for one packet.

include!("outcome.rs");

impl Outcome {
    pub fn capture_class(self) -> u32 {
        if self == Self::Denied { DENIED_CLASS } else { self.fate() as u32 }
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

/// All but the outcome is about a packet that is forwarded.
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

    #[inline(always)]
    pub fn frame_length(self) -> u32 {
        super::headers::ETHERNET as u32 + u32::from(self.tag_bytes) + u32::from(self.length)
    }
}
