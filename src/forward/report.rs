//! What the fast path reports of itself, for `status` to show.

use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// Packets by the name of a reason. Only the reasons that have occurred are listed.
pub type ByReason = BTreeMap<String, u64>;

/// Of an interface, or of the frames on a port that are for no interface. When idle, `received` is the sum of the five counts that follow it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PortCounters {
    pub name: String,
    pub received: u64,
    pub forwarded: u64,
    /// OSPF packets that a worker gave to the control thread.
    pub diverted: u64,
    pub to_kernel: ByReason,
    pub dropped: ByReason,
    /// Lost because a socket had no room or no frame.
    pub ring_dropped: u64,
    /// The part of `forwarded` that never left the driver.
    pub forwarded_in_driver: u64,
    /// Forwarded packets that were queued on this port.
    pub transmitted: u64,
    /// The same in bytes of whole frames, without the FCS.
    pub received_bytes: u64,
    pub forwarded_bytes: u64,
    pub diverted_bytes: u64,
    pub to_kernel_bytes: ByReason,
    pub dropped_bytes: ByReason,
    pub ring_dropped_bytes: u64,
    pub forwarded_in_driver_bytes: u64,
    pub transmitted_bytes: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct WorkerCounters {
    pub cpu: usize,
    pub received: u64,
    pub batches: u64,
    pub dropped: u64,
}

/// On an idle router, `total` is the sum of the rest.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FrameCounters {
    pub total: u64,
    pub free: u64,
    pub receiving: u64,
    pub transmitting: u64,
}

/// Replaces each count by `change` of it and its value `then`.
pub fn reasons_since(now: &mut ByReason, then: &ByReason, change: &impl Fn(u64, u64) -> u64) {
    now.iter_mut().for_each(|(reason, count)| *count = change(*count, then.get(reason).copied().unwrap_or(0)));
    now.retain(|_, count| *count > 0);
}

impl PortCounters {
    /// `bytes` has them in its fields for packets.
    pub fn with_bytes(self, bytes: Self) -> Self {
        Self {
            received_bytes: bytes.received,
            forwarded_bytes: bytes.forwarded,
            diverted_bytes: bytes.diverted,
            to_kernel_bytes: bytes.to_kernel,
            dropped_bytes: bytes.dropped,
            forwarded_in_driver_bytes: bytes.forwarded_in_driver,
            transmitted_bytes: bytes.transmitted,
            ..self
        }
    }

    /// A socket tells only how many it has lost, so their bytes are those that no other count has.
    pub fn find_ring_dropped_bytes(&mut self) {
        let by_reason: u64 = self.to_kernel_bytes.values().chain(self.dropped_bytes.values()).sum();
        let rest = self.received_bytes.saturating_sub(self.forwarded_bytes + self.diverted_bytes + by_reason);
        self.ring_dropped_bytes = if self.ring_dropped == 0 { 0 } else { rest };
    }

    /// Replaces each count by `change` of it and its value `then`.
    pub fn since(&mut self, then: &Self, change: &impl Fn(u64, u64) -> u64) {
        for (now, then) in [
            (&mut self.received, then.received),
            (&mut self.forwarded, then.forwarded),
            (&mut self.diverted, then.diverted),
            (&mut self.ring_dropped, then.ring_dropped),
            (&mut self.forwarded_in_driver, then.forwarded_in_driver),
            (&mut self.transmitted, then.transmitted),
            (&mut self.received_bytes, then.received_bytes),
            (&mut self.forwarded_bytes, then.forwarded_bytes),
            (&mut self.diverted_bytes, then.diverted_bytes),
            (&mut self.ring_dropped_bytes, then.ring_dropped_bytes),
            (&mut self.forwarded_in_driver_bytes, then.forwarded_in_driver_bytes),
            (&mut self.transmitted_bytes, then.transmitted_bytes),
        ] {
            *now = change(*now, then);
        }
        reasons_since(&mut self.to_kernel, &then.to_kernel, change);
        reasons_since(&mut self.dropped, &then.dropped, change);
        reasons_since(&mut self.to_kernel_bytes, &then.to_kernel_bytes, change);
        reasons_since(&mut self.dropped_bytes, &then.dropped_bytes, change);
    }
}

/// How a port forwards, as the log, `show interfaces` and `doctor` all say it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PortView {
    /// How it is attached, such as `native, zero-copy, 4 queues`. Absent if it is not a port.
    pub port: Option<String>,
    /// The ports beneath it, if it is a VLAN, a bond, a macvlan, a bridge or a tunnel. The other fields are then those of the first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub on_ports: Vec<String>,
    /// Who forwards what comes in by it: `af_xdp`, `xdp` or `kernel`.
    pub engine: Option<String>,
    /// What its XDP program holds, such as `ipv6` and `filters`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub features: Vec<String>,
    /// Why it is in no better mode, or why the kernel forwards for it.
    pub port_reason: Option<String>,
    /// The receive queue that OSPF has to itself.
    pub ospf_queue: Option<u32>,
    /// Why OSPF has none, if it needs one.
    pub ospf_queue_obstacle: Option<String>,
    /// The traffic through it that the kernel handles, each with the rule that causes that.
    pub kernel_path: Vec<String>,
    /// What differs from Linux behind the firewall, or what would let more packets skip it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub firewall_notes: Vec<String>,
    /// That of the nftables ruleset which the fast path goes by, if forwarded packets meet one. Each commit advances it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ruleset_generation: Option<u32>,
}

impl PortView {
    pub fn notes(&self) -> String {
        let detours = self.kernel_path.iter().map(|line| format!("the kernel handles {line}"));
        let ports = (!self.on_ports.is_empty()).then(|| format!("on {}", self.on_ports.join(", ")));
        Vec::from_iter(
            ports.into_iter().chain(detours).chain(self.firewall_notes.clone()).chain(self.port_reason.clone()),
        )
        .join("; ")
    }

    /// Such as `native, copy, 1 queue; engine xdp (veth has no zero-copy)`.
    pub fn summary(&self) -> String {
        let because = self.port_reason.as_ref().map(|reason| format!(" ({reason})")).unwrap_or_default();
        format!(
            "{}; engine {}{because}",
            self.port.as_deref().unwrap_or_default(),
            self.engine.as_deref().unwrap_or_default()
        )
    }
}
