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
    pub ring_size: Option<u32>,
    /// Workers never sleep, and run the driver's receive loop themselves.
    pub busy_poll: bool,
    /// Keeps the fast path although the packets on it then skip the firewall, tc and `ip rule`.
    pub accept_bypass: bool,
    /// Packets a second, for each port, worker and reason, that need an ICMP error or ARP.
    pub exception_rate: u32,
    /// The same for packets that only the kernel can deliver.
    pub kernel_rate: u32,
    /// The same for OSPF packets.
    pub ospf_rate: u32,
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
            ring_size: None,
            busy_poll: false,
            accept_bypass: false,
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
        if let Some(ring_size) = self.ring_size {
            place.at("ring-size").within(ring_size, 256, 32_768)?;
            place.at("ring-size").require(ring_size.is_power_of_two(), "use a power of two")?;
        }
        let rates =
            [("exception-rate", self.exception_rate), ("kernel-rate", self.kernel_rate), ("ospf-rate", self.ospf_rate)];
        rates.into_iter().try_for_each(|(key, rate)| place.at(key).within(rate, 10, 100_000_000))
    }
}
