//! What the other threads can ask of this one. Each call returns once its answer is in force.

use crate::config::DataplaneConfig;
use crate::daemon::threads::mailbox::Mailbox;
use crate::kernel_path::{Decision, Detour, Flows, RuleTables, Selector, Underlay};
use crate::net::{Family, IfIndex};
use arc_swap::ArcSwap;
use crossbeam::channel::Sender;
use ipnet::IpNet;
use std::sync::Arc;
use tokio::sync::Notify;

/// Where the file lets the fast path differ from Linux.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Waivers {
    pub accept_bypass: bool,
    pub fast_flows: bool,
}

impl Waivers {
    pub fn of(config: &DataplaneConfig) -> Self {
        Self { accept_bypass: config.accept_bypass, fast_flows: config.fast_flows }
    }

    pub fn common(self, other: Self) -> Self {
        Self {
            accept_bypass: self.accept_bypass && other.accept_bypass,
            fast_flows: self.fast_flows && other.fast_flows,
        }
    }

    /// On this machine, as it is now.
    pub fn flows(self) -> Flows {
        if self.fast_flows {
            crate::dataplane::obstacle_to_flows().map_or(Flows::On, Flows::Unavailable)
        } else {
            Flows::Off
        }
    }
}

pub(super) enum Order {
    LinksChanged,
    CatchUp,
    Ports {
        ports: Vec<IfIndex>,
        waivers: Waivers,
    },
    Numbers(Vec<(u16, IfIndex)>),
    Changing(Vec<IpNet>),
    Overriding(Family, Vec<Selector>),
    /// With the number of the question.
    Followed(Family, u64, RuleTables),
    TellOfUnderlay(UnderlayListener),
    SlowTunnels(Vec<Detour>),
}

/// It is given each new underlay with the number of its clearance, and must not wait.
pub type UnderlayListener = Box<dyn Fn(u32, Arc<Underlay>) + Send>;

/// With a place for whether it has changed anything, if the sender waits for that.
pub(super) type Letter = (Order, Option<Sender<bool>>);

#[derive(Clone)]
pub struct Watch {
    pub(super) orders: Arc<Mailbox<Letter>>,
    pub(super) decision: Arc<ArcSwap<Decision>>,
    /// Rung when the kernel is found to forward IPv6.
    pub ipv6_is_on: Arc<Notify>,
}

impl Watch {
    fn ask(&self, order: Order) -> bool {
        self.orders.ask(|answer| (order, Some(answer))).unwrap_or(false)
    }

    /// Which traffic takes the kernel's path. This never waits.
    pub fn decision(&self) -> Arc<Decision> {
        self.decision.load_full()
    }

    /// Call it before any of them starts.
    pub fn set_ports(&self, mut ports: Vec<IfIndex>, waivers: Waivers) {
        ports.sort_unstable();
        self.ask(Order::Ports { ports, waivers });
    }

    /// Call it when an interface has got its number, and before it receives.
    pub fn set_numbers(&self, numbers: Vec<(u16, IfIndex)>) {
        self.ask(Order::Numbers(numbers));
    }

    /// Has the kernel forward the packets from and to these prefixes. Returns whether they are others than before.
    pub fn set_changing(&self, prefixes: Vec<IpNet>) -> bool {
        self.ask(Order::Changing(prefixes))
    }

    /// This never waits.
    pub fn tell_of_underlay(&self, listener: UnderlayListener) {
        self.orders.send((Order::TellOfUnderlay(listener), None));
    }

    /// These are only shown. This never waits.
    pub fn show_slow_tunnels(&self, detours: Vec<Detour>) {
        self.orders.send((Order::SlowTunnels(detours), None));
    }

    /// Has the fast path leave IPv6 alone, if its forwarding has just been turned off.
    pub fn catch_up(&self) {
        self.ask(Order::CatchUp);
    }

    /// Has the kernel forward what the routes that it is told of match.
    pub fn route_listener(&self) -> Box<dyn Fn(Family, Vec<Selector>) + Send> {
        let watch = self.clone();
        Box::new(move |family, selectors| _ = watch.ask(Order::Overriding(family, selectors)))
    }
}
