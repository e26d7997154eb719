//! Each port's program holds the features that it needs, and is replaced by another while packets flow.

use crate::network::{Network, flows, of_length};
use crate::router::{Engine, balanced, port, sockets, view};
use crate::support::{Crowfly, Namespace, veth, wait_for, wait_until};
use crate::watching::{DENIED, denying, to_port};
use anyhow::{Result, ensure};
use crowfly::internals::dataplane::rehearsal::{Margin, Rehearsal, loaded_length, port_object};
use crowfly::internals::net::IfIndex;
use crowfly::internals::plan::Features;
use serde_json::{Value, json};
use std::os::fd::AsFd;

on_both_engines!(a_program_is_replaced_with_no_lost_packet_no_closed_socket_and_no_reset);

fn a_program_is_replaced_with_no_lost_packet_no_closed_socket_and_no_reset(engine: Engine) -> Result<()> {
    replaced_under_load(&Network::new(engine)?.with_ipv6()?)
}

fn program_id(network: &Network) -> Result<Value> {
    Ok(serde_json::from_str::<Value>(&network.router.sh("ip -json link show p0")?)?[0]["xdp"]["prog"]["id"].take())
}

/// Without those that depend on the NIC and the engine.
fn features(router: &Crowfly, port: &str) -> Result<Vec<String>> {
    Ok(view(router, port)?.features.into_iter().filter(|it| !["forwarding", "offloads"].contains(&&**it)).collect())
}

pub fn replaced_under_load(network: &Network) -> Result<()> {
    let router = network.start(json!({}))?;
    let resets = || network.router.sh("cat /sys/class/net/p[01]/carrier_changes");
    let (before, mut id, mut had) = ((sockets(&router)?, resets()?), program_id(network)?, Vec::new());
    assert_eq!(view(&router, "p0")?.features.contains(&"forwarding".to_owned()), network.in_driver);
    let mut load = flows(0, 1, 24);
    load.extend((1493..=1500).map(|length| of_length(0, 1, length)));
    let changes: [(Value, &[&str]); 4] = [
        (json!({"address": "2001:db8::1/64", "filter": {"in": "edge"}}), &["ipv6", "filters"]),
        (json!({"rp-filter": "strict"}), &["source-checks"]),
        (json!({"address": "2001:db8::1/64"}), &["ipv6"]),
        (json!({}), &[]),
    ];
    for (p0, needed) in changes {
        let config = network.config(json!({"filters": {"edge": denying(DENIED)}, "interfaces": {"p0": p0}}));
        let needed = Vec::from_iter(needed.iter().copied().filter(|it| network.in_driver || *it == "ipv6"));
        let change = || {
            router.reload(&config)?;
            wait_for("the program", || {
                let held = features(&router, "p0")?;
                ensure!(held == needed, "it holds {held:?}");
                Ok(())
            })
        };
        network.by_engine(&router, load.len(), || {
            std::thread::scope(|scope| {
                let change = scope.spawn(change);
                while network.carry(0, &load).map(|_| !change.is_finished())? {}
                change.join().expect("no panic")
            })
        })?;
        let old_id = std::mem::replace(&mut id, program_id(network)?);
        assert_eq!(old_id != id, std::mem::replace(&mut had, needed) != had);
        assert!(
            features(&router, "p1")?.iter().all(|it| it == "ipv6"),
            "the other port has got a feature that it does not need"
        );
        if had.contains(&"filters") {
            network.stops(&to_port(DENIED))?;
        }
    }
    assert_eq!((sockets(&router)?, resets()?), before);
    assert!(balanced(&router)?.ports.iter().all(|port| !port.to_kernel.contains_key("old_program")));
    Ok(())
}

/// A reload loads its programs ahead, but nothing tells of a change of the machine beforehand.
#[test]
fn the_kernel_forwards_while_a_port_waits_for_a_program_with_a_check() -> Result<()> {
    let network = Network::new(Engine::Xdp)?;
    let (router, frames) = (network.start(json!({}))?, network.hosts[0].frames(&flows(0, 1, 1)));
    let is_checking = |wanted| Ok(features(&router, "p0")?.contains(&"source-checks".to_owned()) == wanted);
    wait_until("a packet to come while a program is loaded", || {
        network.router.sysctl("net.ipv4.conf.p0.rp_filter", "0")?;
        wait_until("the check to go", || is_checking(false))?;
        std::thread::scope(|scope| {
            let change = scope.spawn(|| {
                network.router.sysctl("net.ipv4.conf.p0.rp_filter", "2")?;
                wait_until("the check", || is_checking(true))
            });
            while !change.is_finished() {
                network.hosts[0].sender.send(&frames);
                std::thread::sleep(std::time::Duration::from_micros(500));
            }
            change.join().expect("no panic")
        })?;
        Ok(port(&router.counters()?, "p0")?.to_kernel.contains_key("old_program"))
    })
}

/// A program that the kernel has moved crashes some kernels, so the margin is checked before each is loaded.
#[test]
fn a_program_that_is_bound_to_a_device_has_room_for_all_that_the_verifier_adds() -> Result<()> {
    let namespace = Namespace::new("router")?;
    veth(&namespace, "p0", &namespace, "p1")?;
    namespace.enter(|| {
        let (mut rehearsal, device) = (Rehearsal::unloaded(1500)?, IfIndex(nix::net::if_::if_nametoindex("p0")?));
        for features in [Features::empty(), Features::all()]
            .into_iter()
            .chain(Features::all().iter().map(|it| it | Features::FORWARDING))
        {
            let object = rehearsal.open(port_object(features), features, Some(device))?;
            let margin @ Margin { length, padding, most_growth } = Margin::of(&object)?;
            ensure!(most_growth + most_growth / 4 <= padding, "too little is to spare: {margin:?}");
            rehearsal.load(object)?;
            let loaded = loaded_length(rehearsal.program().as_fd())?;
            println!("{margin:?} became {loaded} instructions with {features:?}");
            ensure!(loaded <= length - padding + most_growth, "it has grown by more than was foreseen");
        }
        Ok(())
    })
}
