//! Flows on VLANs and bonds, on real drivers, and where conntrack is a module.

use super::trunk::{PLAIN, STACKED, Trunk, VLAN};
use crate::cables::Cable;
use crate::network::{Network, flows};
use crate::router::{Engine, view};
use crate::support::{Launch, crowfly, launch, wait_for, wait_until};
use crate::traffic::Frame;
use anyhow::{Result, ensure};
use serde_json::json;

in_the_guest! {
    a_masquerade_on_vlans_and_a_bond_gives_the_bytes_that_linux_does: on_a_trunk();
    without_the_right_to_call_the_module_the_kernel_forwards_and_doctor_says_why: unprivileged();
}

const TIMEOUTS: &str =
    "sysctl -q net.netfilter.nf_conntrack_udp_timeout=900 net.netfilter.nf_conntrack_udp_timeout_stream=900";
const RULESET: &str = "nft 'table inet edge {
    chain forward { type filter hook forward priority 0; policy drop; ct state established accept; iifname != bond0.100 accept; }
    chain hide { type nat hook postrouting priority 100; oifname bond0.100 masquerade; }
}'";

/// The answer to a frame with one tag. Its checksums stay right.
fn answer(Frame(mut bytes): Frame) -> Frame {
    let (addresses, length) = if bytes[18] >> 4 == 6 { (26, 16) } else { (30, 4) };
    for (at, length) in [(0, 6), (addresses, length), (addresses + 2 * length, 2)] {
        bytes[at..at + 2 * length].rotate_left(length);
    }
    Frame(bytes)
}

fn on_a_trunk() -> Result<()> {
    let trunk = Trunk::new([Cable::Igb(0), Cable::Igb(1), Cable::Igb(2)], "balance-xor")?;
    trunk.router.sh(&format!("{RULESET}\n{TIMEOUTS}"))?;
    let mut batches = Vec::new();
    for (port, from, seeds) in [(2, PLAIN, 1024..1032), (0, STACKED, 2048..2056)] {
        let frames = Vec::from_iter(
            seeds.map(|seed| from.frame(VLAN, seed % 2 == 0, [80, 1496][usize::from(seed / 2 % 2)], 64, seed)),
        );
        let sent = wait_for("the kernel to forward", || trunk.exchange(port, &frames))?;
        let answers = Vec::from_iter(sent.iter().map(|(frame, _)| answer(frame.clone())));
        let answered = trunk.exchange(1, &answers)?;
        batches.extend([(port, frames, sent), (1, answers, answered)]);
    }
    for engine in [Engine::AfXdp, Engine::Xdp] {
        let interfaces = json!({"bond0": {}, "bond0.100": {}, "s7.9": {}, "p2": {}});
        let config = json!({"router-id": "10.255.0.1", "dataplane": {"engine": engine, "fast-flows": true}, "interfaces": interfaces});
        let mut router = crowfly(&trunk.router, &config.to_string())?;
        for (port, frames, expected) in &batches {
            let arrived = wait_for("the fast path", || trunk.exchange_fast(&router, *port, frames))?;
            ensure!(
                arrived.iter().map(|it| &it.0).eq(expected.iter().map(|it| &it.0)),
                "{arrived:?} in place of {expected:?}"
            );
        }
        router.stop()?;
    }
    Ok(())
}

fn unprivileged() -> Result<()> {
    let network = Network::new(Engine::Auto)?;
    network.router.sh(RULESET)?;
    let wrapper = "setpriv --bounding-set -sys_admin --inh-caps -sys_admin".split(' ').map(str::to_owned).collect();
    let router = Launch { wrapper, ..launch() }
        .start(&network.router, &network.config(json!({"dataplane": {"fast-flows": true}})))?;
    wait_until("the cause to be named", || Ok(view(&router, "p0")?.notes().contains("CAP_SYS_ADMIN")))?;
    let doctor = network.doctor(&router, true)?;
    assert!(doctor.contains("established flows cannot skip the kernel, as the router needs CAP_SYS_ADMIN"), "{doctor}");
    wait_for("the kernel to forward", || network.carry(0, &flows(0, 1, 4))).map(drop)
}
