//! What can see the frames of a bridge, beside nftables.

use crate::kernel_path::{Cause, Devices, Hook, Machine, Point};
use crate::net::Family;
use std::path::Path;

/// Whether `br_netfilter` has every bridge run the prerouting hook of a family.
pub fn calls_netfilter(family: Family) -> bool {
    std::fs::read(Path::new("/proc/sys").join(Machine::bridge_setting(family).replace('.', "/")))
        .is_ok_and(|value| value != b"0\n")
}

/// The tables of ebtables-legacy are not read, so each that is loaded may hold anything.
pub fn legacy_hooks() -> impl Iterator<Item = Hook> {
    let modules = ["ebtable_filter", "ebtable_nat", "ebtable_broute"].into_iter();
    modules.filter(|module| Path::new("/sys/module").join(module).exists()).flat_map(|module| {
        let hook =
            |point| Hook { cause: Cause::Firewall, name: format!("the module {module}"), point, translates: false };
        [Point::Ingress(Devices::Bridges), Point::Egress(Devices::Bridges)].map(hook)
    })
}
