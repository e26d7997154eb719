//! Reverse-path checks: where their setting comes from, and routes with several next hops.

use crate::network::{Network, flows};
use crate::router::Engine;
use crate::support::wait_for;
use crate::traffic::Datagram;
use anyhow::Result;
use serde_json::json;

on_both_engines!(
    the_check_follows_the_kernels_setting_as_it_changes,
    the_configuration_overrides_the_kernels_setting,
    a_strict_check_accepts_any_of_equal_paths,
);

fn from(source: [u8; 4]) -> Vec<Datagram> {
    flows(0, 1, 16).into_iter().map(|flow| Datagram { source: source.into(), ..flow }).collect()
}

const BEHIND_ANOTHER_PORT: [u8; 4] = [243, 0, 0, 1];
const WITHOUT_A_ROUTE: [u8; 4] = [250, 0, 0, 1];

fn the_check_follows_the_kernels_setting_as_it_changes(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let router = network.start(json!({}))?;
    network.carry_fast(&router, 0, &from(WITHOUT_A_ROUTE))?;

    network.router.sysctl("net.ipv4.conf.p0.rp_filter", "1")?;
    wait_for("the strict check", || network.stops(&from(BEHIND_ANOTHER_PORT)))?;
    // The kernel makes the check until the port has a program that can.
    network.wait_fast(&router, 0, 1, &flows(0, 1, 16))?;

    // Linux takes the higher of the two.
    network.router.sysctl("net.ipv4.conf.all.rp_filter", "2")?;
    network.wait_fast(&router, 0, 1, &from(BEHIND_ANOTHER_PORT))?;
    network.stops(&from(WITHOUT_A_ROUTE))
}

fn the_configuration_overrides_the_kernels_setting(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let checking = |mode: &str| json!({"interfaces": {"p0": {"rp-filter": mode}}});
    let router = network.start(checking("strict"))?;
    network.stops(&from(BEHIND_ANOTHER_PORT))?;
    // Options take a packet through the kernel, which must be no way round the check.
    let with_options = |flow| Datagram { options: vec![1; 4], ..flow };
    network.stops(&from(BEHIND_ANOTHER_PORT).into_iter().map(with_options).collect::<Vec<_>>())?;

    router.reload(&network.config(checking("loose")))?;
    network.wait_fast(&router, 0, 1, &from(BEHIND_ANOTHER_PORT))?;
    network.stops(&from(WITHOUT_A_ROUTE))?;

    network.router.sysctl("net.ipv4.conf.p0.rp_filter", "1")?;
    router.reload(&network.config(checking("off")))?;
    network.wait_fast(&router, 0, 1, &from(WITHOUT_A_ROUTE))
}

fn a_strict_check_accepts_any_of_equal_paths(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    network.router.sysctl("net.ipv4.conf.all.rp_filter", "1")?;
    let router = network.start(json!({"static-routes": [
        {"prefix": "244.0.0.0/8", "via": ["10.0.2.2", "10.0.0.2"]},
        {"prefix": "245.0.0.0/8", "via": ["10.0.2.2", "10.0.1.2"]},
    ]}))?;
    network.carry_fast(&router, 0, &(1..9).flat_map(|host| from([244, 0, 0, host])).collect::<Vec<_>>())?;
    network.stops(&from([245, 0, 0, 1]))
}
