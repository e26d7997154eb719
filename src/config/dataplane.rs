//! The `dataplane` section.

use super::yaml::{Error, KeyPath};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case", default)]
pub struct DataplaneConfig {
    pub engine: Engine,
    /// Empty to let crowfly choose.
    pub cpus: Vec<u16>,
    pub xdp_mode: XdpMode,
    /// The buffers of each receive queue. Unless set, 2048 where workers forward and 512 elsewhere.
    #[schemars(with = "Option<u32>")]
    pub ring_size: RingSize,
    /// Workers never sleep, and run the driver's receive loop themselves.
    pub busy_poll: bool,
    /// Keeps the fast path although the packets on it then skip the firewall, tc and `ip rule`.
    pub accept_bypass: bool,
    /// Established TCP and UDP flows skip a stateful firewall and NAT, and rule counters miss them.
    pub fast_flows: bool,
    /// Packets a second, for each port, worker and reason, that need an ICMP error or ARP.
    pub exception_rate: u32,
    /// The same for packets that only the kernel can deliver.
    pub kernel_rate: u32,
    /// The same for OSPF packets.
    pub ospf_rate: u32,
}

/// Unless it is set, it is printed and compared as that of a port whose packets workers forward.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(transparent)]
pub struct RingSize(pub Option<u32>);

impl RingSize {
    /// Where the driver forwards, a ring takes only the exceptions.
    pub fn of_port(self, by_workers: bool) -> u32 {
        self.0.unwrap_or(if by_workers { 2048 } else { 512 })
    }
}

impl PartialEq for RingSize {
    fn eq(&self, other: &Self) -> bool {
        self.of_port(true) == other.of_port(true)
    }
}

impl Serialize for RingSize {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u32(self.of_port(true))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Engine {
    /// `af_xdp` on a port that gets zero-copy, and `xdp` on the others.
    Auto,
    AfXdp,
    Xdp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum XdpMode {
    Auto,
    Native,
    Generic,
}

impl Default for DataplaneConfig {
    fn default() -> Self {
        Self {
            engine: Engine::Auto,
            cpus: Vec::new(),
            xdp_mode: XdpMode::Auto,
            ring_size: RingSize(None),
            busy_poll: false,
            accept_bypass: false,
            fast_flows: false,
            exception_rate: 10_000,
            kernel_rate: 1_000_000,
            ospf_rate: 50_000,
        }
    }
}

impl DataplaneConfig {
    pub(super) fn check(&self, place: &KeyPath<'_>) -> Result<(), Error> {
        for (index, cpu) in self.cpus.iter().enumerate() {
            let place = place.at("cpus").at(index);
            place.within(*cpu, 0, 1023)?;
            place.require(!self.cpus[..index].contains(cpu), "this CPU is listed twice")?;
        }
        if let Some(ring_size) = self.ring_size.0 {
            place.at("ring-size").within(ring_size, 256, 32_768)?;
            place.at("ring-size").require(ring_size.is_power_of_two(), "use a power of two")?;
        }
        let rates =
            [("exception-rate", self.exception_rate), ("kernel-rate", self.kernel_rate), ("ospf-rate", self.ospf_rate)];
        rates.into_iter().try_for_each(|(key, rate)| place.at(key).within(rate, 10, 100_000_000))
    }
}
