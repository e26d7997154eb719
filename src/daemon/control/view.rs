//! What a report is told of the machine. It all comes from what the other threads have published.

use super::turn::Control;
use crate::bfd;
use crate::daemon::threads::clock;
use crate::dataplane::observe::trace;
use crate::forward::trace::Trace;
use crate::net::{Family, IfIndex, MacAddr, NextHop, covering};
use crate::status::drain::DrainView;
use crate::status::{Host, clock_time};
use ipnet::IpNet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

impl Host for Control {
    fn port_mode(&self, interface: IfIndex) -> Option<String> {
        self.port_view(interface).port
    }

    fn port_view(&self, interface: IfIndex) -> crate::status::PortView {
        self.supervision.port_view(interface)
    }

    fn kernel_path(&self) -> Arc<crate::kernel_path::Decision> {
        self.supervision.decision()
    }

    fn filters_of(&self, interface: &str) -> [Option<Arc<crate::filter::Filter>>; 2] {
        self.supervision.report.load().screenings.get(interface).map(|it| it.filters.clone()).unwrap_or_default()
    }

    fn source_check_of(&self, interface: &str, family: Family) -> (crate::config::RpFilter, Option<IfIndex>) {
        let screening = self.supervision.report.load().screenings.get(interface).cloned().unwrap_or_default();
        (screening.source_checks[usize::from(family == Family::Ipv6)], screening.shares_link_with)
    }

    fn trace(&self, interface: IfIndex, packet: &[u8]) -> Option<Trace> {
        trace::of_packet(&self.observer.tables, interface, packet)
    }

    fn problems_of(&self, interface: &str) -> Vec<String> {
        self.supervision.report.load().problems_of(interface)
    }

    fn date(&self) -> Duration {
        clock::date()
    }

    fn drains(&self) -> Vec<DrainView> {
        let view = |(interface, since): (Option<String>, u64)| DrainView {
            interface,
            since: clock_time(Duration::from_secs(since), false),
            seconds: clock::date().as_secs().saturating_sub(since),
        };
        let interfaces = self.drains.interfaces.iter().map(|(name, since)| (Some(name.clone()), *since));
        self.drains.router.map(|since| (None, since)).into_iter().chain(interfaces).map(view).collect()
    }

    fn block_of(&self, address: IpAddr) -> Option<IpNet> {
        let published = self.blocks.load();
        covering(address).find(|prefix| published.list.blocks.contains_key(prefix))
    }

    fn bfd_state(&self, interface: IfIndex, neighbor: IpAddr) -> Option<bfd::State> {
        self.liveness.state((interface, neighbor))
    }

    fn bfd_sessions(&self) -> Vec<(bfd::Peer, bfd::Watch, bfd::Status)> {
        self.liveness.report().sessions.into_iter().map(|(peer, (watch, status))| (peer, watch, status)).collect()
    }

    fn mac_of(&self, interface: IfIndex, neighbor: IpAddr) -> Option<MacAddr> {
        self.installer.fib.read(|compiler| compiler.neighbor(interface, neighbor)).map(|neighbor| neighbor.mac)
    }

    fn has_failed(&self, hop: &NextHop) -> bool {
        self.installer.fib.read(|compiler| compiler.failures().affect(hop))
    }
}
