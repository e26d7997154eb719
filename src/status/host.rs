//! What a report needs to know of the machine, beside what the router knows.

use crate::bfd;
use crate::config::RpFilter;
use crate::forward::report::PortView;
use crate::net::{Family, IfIndex, MacAddr, NextHop};
use std::net::IpAddr;

/// What only a real host knows.
pub trait Host {
    /// How the interface is attached, such as `native, copy`; `None` if it is not a port.
    fn port_mode(&self, interface: IfIndex) -> Option<String>;
    fn port_view(&self, interface: IfIndex) -> PortView {
        PortView { port: self.port_mode(interface), ..Default::default() }
    }
    /// Which traffic takes the kernel's path.
    fn kernel_path(&self) -> std::sync::Arc<crate::kernel_path::Decision> {
        Default::default()
    }
    /// The filters in and out that are in force on an interface.
    fn filters_of(&self, _interface: &str) -> [Option<std::sync::Arc<crate::filter::Filter>>; 2] {
        Default::default()
    }
    /// The check of an interface's sources, and another interface by which the way back may leave.
    fn source_check_of(&self, _interface: &str, _family: Family) -> (RpFilter, Option<IfIndex>) {
        (RpFilter::Off, None)
    }
    /// What the fast path does with an IP packet that comes in by an interface. `None` if it does not serve that.
    fn trace(&self, _interface: IfIndex, _packet: &[u8]) -> Option<crate::forward::trace::Trace> {
        None
    }
    /// What the file asks of an interface and the machine does not give.
    fn problems_of(&self, _interface: &str) -> Vec<String> {
        Vec::new()
    }
    /// Since 1970.
    fn date(&self) -> std::time::Duration {
        Default::default()
    }
    fn drains(&self) -> Vec<super::drain::DrainView> {
        Vec::new()
    }
    /// The longest block that holds an address.
    fn block_of(&self, _address: IpAddr) -> Option<ipnet::IpNet> {
        None
    }
    fn bfd_state(&self, interface: IfIndex, neighbor: IpAddr) -> Option<bfd::State>;
    fn bfd_sessions(&self) -> Vec<(bfd::Peer, bfd::Watch, bfd::Status)> {
        Vec::new()
    }
    fn mac_of(&self, interface: IfIndex, neighbor: IpAddr) -> Option<MacAddr>;
    /// Whether forwarding already avoids this next hop, ahead of the routes.
    fn has_failed(&self, hop: &NextHop) -> bool;
}
