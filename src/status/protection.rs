//! The share of routes that survive the loss of a next hop without a new calculation.

use super::RouteView;
use crate::net::RouteType;
use serde::Serialize;
use std::fmt;

/// Counts OSPF's routes through other routers; no others can have an alternate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Protection {
    pub routes: u64,
    pub protected: u64,
    pub by_several_paths: u64,
    pub by_node_protecting_backup: u64,
    pub by_link_protecting_backup: u64,
}

impl Protection {
    pub fn count(&mut self, route: &RouteView) {
        if route.r#type < RouteType::IntraArea || route.next_hops.iter().all(|hop| hop.via.is_none()) {
            return;
        }
        self.routes += 1;
        self.protected += u64::from(route.is_protected());
        match &route.backup {
            _ if route.next_hops.len() > 1 => self.by_several_paths += 1,
            Some(backup) if backup.protects.as_deref() == Some("node") => self.by_node_protecting_backup += 1,
            Some(_) => self.by_link_protecting_backup += 1,
            None => {}
        }
    }
}

impl fmt::Display for Protection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Rounded down, so that 100% means all.
        let Some(percent) = (self.protected * 100).checked_div(self.routes) else {
            return writeln!(f, "no OSPF route leads through another router");
        };
        writeln!(
            f,
            "{} of {} OSPF routes are protected ({percent}%): {} by several paths, {} by a node backup, {} by a link backup",
            self.protected,
            self.routes,
            self.by_several_paths,
            self.by_node_protecting_backup,
            self.by_link_protecting_backup
        )
    }
}
