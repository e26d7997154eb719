//! What an operator does to a router on Intel's igb driver.

use crate::cables::Cable;
use crate::lifecycle::kernel_takes_over;
use crate::network::{Network, flows, flows_to, of_length};
use crate::router::{Engine, balanced, port, total, towards_bird, view};
use crate::support::{Crowfly, Veth, crowfly, tcp_transfer, wait_for, wait_until};
use anyhow::{Context, Result, ensure};
use crowfly::internals::host::steering::{self, Match};
use crowfly::internals::net::IfIndex;
use serde_json::json;
use std::os::fd::{AsFd, AsRawFd};

in_the_guest! {
    by_default_workers_carry_tcp_in_zero_copy_over_routes_from_bird: main_job();
    full_size_ipv6_tcp_crosses_in_zero_copy: ipv6_tcp();
    a_restart_and_a_crash_reset_no_port: no_port_is_reset();
    a_program_is_replaced_under_load_in_zero_copy: crate::programs::replaced_under_load(&on_igb(Engine::Auto)?.with_ipv6()?);
    a_program_is_replaced_under_load_in_the_driver: crate::programs::replaced_under_load(&on_igb(Engine::Xdp)?.with_ipv6()?);
    no_program_is_bound_to_a_device_while_the_kernel_blinds_constants: blinding();
    a_busy_polling_worker_sends_each_packet_without_another_to_push_it: busy_polling();
    a_foreign_vlan_stays_unrouted_when_stripping_is_turned_back_on: stripping();
    a_port_comes_and_goes_beneath_its_vlan: beneath_a_vlan();
    doctors_remedy_for_the_queues_works_on_a_running_router: fewer_queues();
    a_refusal_is_given_in_the_drivers_words: refusal();
    a_nic_that_cannot_steer_ospf_is_named_and_left_as_it_was: no_queue_for_ospf();
    headers_outside_the_first_buffer_are_fetched: split_headers();
}

fn on_igb(engine: Engine) -> Result<Network> {
    Network::cabled(engine, Veth::default(), &[Cable::Igb(0), Cable::Igb(1)])
}

fn main_job() -> Result<()> {
    let network = on_igb(Engine::Auto)?;
    let (near, far) = (&network.hosts[0], &network.hosts[1]);
    let statics: String = (0..1000).map(|it| format!("route 250.{}.{}.0/24 blackhole;", it / 250, it % 250)).collect();
    let slow = |config: String| config.replace("dead 4", "dead 40");
    let _bird = crate::support::Bird::start(&far.namespace, &slow(crate::network::Host::bird_config(&statics)))?;
    near.namespace.ip("route delete local 240.0.0.0/4 dev lo\nroute add 250.0.0.0/8 via 10.0.0.1")?;
    let mut towards_bird = towards_bird();
    towards_bird["ospf"]["dead-interval"] = 40.into();
    let router = crowfly(&network.router, &json!({"interfaces": {"p0": {}, "p1": towards_bird}}).to_string())?;
    network.has_modes(&router, &["native, zero-copy, 2 queues; engine af_xdp"; 2])?;
    wait_until("the routes", || Ok(router.counters()?.routes.mirrored == 1000))?;
    wait_for("a path", || crate::support::ping(&near.namespace, "250.3.249.1"))?;
    // Each way takes more than 1,400 full segments.
    network.by_engine(&router, 2800, || {
        tcp_transfer(&near.namespace, &far.namespace, "250.3.249.1", 2 << 20)?;
        tcp_transfer(&far.namespace, &near.namespace, "10.0.0.2", 2 << 20)
    })?;
    let counters = balanced(&router)?;
    assert_eq!(total(&counters, |port| port.forwarded_in_driver), 0);
    assert!(port(&counters, "p1")?.diverted > 0);
    Ok(())
}

fn ipv6_tcp() -> Result<()> {
    let network = on_igb(Engine::Auto)?.with_ipv6()?;
    network.forward_ipv6(true)?;
    let router = network.start(json!({}))?;
    network.has_modes(&router, &["native, zero-copy, 2 queues; engine af_xdp"; 2])?;
    network.carries_ipv6_tcp(&router)
}

fn carrier_changes(network: &Network) -> Result<String> {
    network.router.sh("cat /sys/class/net/p[01]/carrier_changes")
}

fn no_port_is_reset() -> Result<()> {
    let mut network = on_igb(Engine::Auto)?;
    let mut router = network.start(json!({}))?;
    let before = carrier_changes(&network)?;
    for engine in [Engine::Auto, Engine::Xdp] {
        (network.engine, network.in_driver) = (engine, engine == Engine::Xdp);
        std::fs::write(router.config_path(), network.config(json!({})))?;
        router.ask("restart")?;
        network.wait_all_fast(&router)?;
        router.process.kill();
        kernel_takes_over(&network)?;
        router.start_again()?;
        network.wait_all_fast(&router)?;
    }
    assert_eq!(carrier_changes(&network)?, before);
    assert!(router.stop()?.success());
    let links = network.router.ip("link show")?;
    assert!(!links.contains("xdp") && !links.contains("crowfly"), "{links}");
    // That the count can tell a reset.
    wait_until("the removal of the programs to reset the ports", || Ok(carrier_changes(&network)? != before))
}

fn busy_polling() -> Result<()> {
    let network = on_igb(Engine::Auto)?;
    network.router.sh("for port in /sys/class/net/p[01]; do
                           echo 2 >$port/napi_defer_hard_irqs; echo 200000 >$port/gro_flush_timeout; done")?;
    let router = network.start(json!({"dataplane": {"busy-poll": true}}))?;
    // Left in the ring, each would wait for the driver's watchdog, which comes every two seconds.
    let promptly = |flow| network.carry_within(std::time::Duration::from_millis(300), 0, &[flow]).map(drop);
    let outcome = wait_for("twenty prompt packets in a row", || flows(0, 1, 20).into_iter().try_for_each(promptly));
    network
        .router
        .sh("echo 0 | tee /sys/class/net/p[01]/napi_defer_hard_irqs /sys/class/net/p[01]/gro_flush_timeout")?;
    outcome.and(balanced(&router).map(drop))
}

fn stripping() -> Result<()> {
    let network = on_igb(Engine::Auto)?;
    // Otherwise the NIC itself would drop a VLAN that it has not been told of.
    network.router.ip("link set p0 promisc on")?;
    let router = network.start(json!({}))?;
    network.router.sh("ethtool -K p0 rxvlan on || true")?;
    wait_until("a warning", || Ok(router.log().contains("p0: VLAN stripping was turned on")))?;
    let host = &network.hosts[0];
    let before = balanced(&router)?;
    host.sender.send(&Vec::from_iter(host.frames(&flows(0, 1, 20)).into_iter().map(|it| it.tagged(0x8100, 30))));
    wait_for("the tagged frames", || {
        let counted = balanced(&router)?.since(&before, |now, then| now - then);
        let ingress = port(&counted, "p0")?;
        ensure!((ingress.forwarded, ingress.to_kernel.get("vlan")) == (0, Some(&20)), "{ingress:?}");
        Ok(())
    })
}

fn ports(router: &Crowfly) -> Result<Vec<String>> {
    Ok(router.counters()?.ports.into_iter().map(|port| port.name).collect())
}

fn beneath_a_vlan() -> Result<()> {
    let network = on_igb(Engine::Auto)?;
    let host = &network.hosts[0].namespace;
    for (namespace, parent, last) in [(&network.router, "p0", 1), (host, "eth0", 2)] {
        namespace.ip(&format!(
            "link add link {parent} name v10 up type vlan id 10\naddress add 10.0.10.{last}/24 dev v10"
        ))?;
    }
    host.ip("route add 10.0.1.0/24 via 10.0.10.1")?;
    let config = |p0_is_a_port: bool| network.config(json!({"interfaces": {"v10": {}, "p0": {"port": p0_is_a_port}}}));
    let mut router = crowfly(&network.router, &config(false))?;
    let vlan_is_fast = |router: &Crowfly| {
        wait_for("the VLAN", || network.by_engine(router, 1, || crate::support::ping(host, "10.0.1.2")))
    };
    router.reload(&config(true))?;
    router.ask("restart")?;
    assert_eq!(ports(&router)?.len(), 3);
    assert_eq!(view(&router, "p0")?.port.as_deref(), Some("native, zero-copy, 2 queues"));
    vlan_is_fast(&router)?;
    router.reload(&config(false))?;
    let programs = || network.router.ip("link show").map(|links| links.matches("prog/xdp").count());
    assert_eq!((ports(&router)?.len(), programs()?), (2, 2));
    router.reload(&config(true))?;
    assert!(router.stop()?.success());
    assert_eq!(programs()?, 0);
    Ok(())
}

fn fewer_queues() -> Result<()> {
    let network = on_igb(Engine::Auto)?;
    let router = network.start(json!({}))?;
    let doctor = network.doctor(&router, true)?;
    let remedy = doctor.lines().find(|line| line.contains("ethtool -L p0")).context(doctor.clone())?;
    assert!(remedy.contains("`port: false`") && doctor.contains("interrupts"), "{doctor}");
    let command = remedy.split('`').find(|part| part.starts_with("ethtool")).context("no command")?;
    assert!(network.router.sh(command).is_err(), "the driver let go of a queue that has a socket");

    router.reload(&network.config(json!({"interfaces": {"p0": {"port": false}}})))?;
    wait_for("the queue to be free", || network.router.sh(command))?;
    router.reload(&network.config(json!({})))?;
    assert_eq!(view(&router, "p0")?.port.as_deref(), Some("native, zero-copy, 1 queue"));
    network.wait_all_fast(&router)?;
    network.carry_fast(&router, 1, &Vec::from_iter((1400..=1500).map(|length| of_length(1, 0, length))))?;
    // More queues need no help.
    network.router.sh("ethtool -L p0 combined 2")?;
    wait_until("the second queue", || Ok(view(&router, "p0")?.port.as_deref() == Some("native, zero-copy, 2 queues")))?;
    network.wait_all_fast(&router)
}

/// With this flag igb has smaller buffers, which nothing but a refusal tells.
fn refusal() -> Result<()> {
    let network = Network::cabled(Engine::Auto, Veth { queues: 1, mtu: 2500 }, &[Cable::Igb(2)])?;
    network.router.sh("ethtool --set-priv-flags p0 legacy-rx on")?;
    let mut router = crowfly(&network.router, &network.config(json!({})))?;
    let (shown, doctor) = (view(&router, "p0")?.summary(), network.doctor(&router, true)?);
    router.stop()?;
    network.router.sh("ethtool --set-priv-flags p0 legacy-rx off")?;
    let reason = "igb refused native XDP: igb: The RX buffer size is too small for the frame size";
    assert_eq!(shown, format!("generic, copy, 2 queues; engine xdp ({reason})"));
    assert!(router.log().contains(&shown) && doctor.contains(&shown), "{doctor}");
    Ok(())
}

/// The emulated chip has an RSS table, but no flow rules.
fn no_queue_for_ospf() -> Result<()> {
    let network = Network::cabled(Engine::Xdp, Veth::default(), &[Cable::Igb(2)])?;
    let state = || network.router.sh("ethtool -x p0; ethtool -k p0; ip link | grep -c altname || true");
    let before = state()?;
    let index = network.router.enter(|| Ok(IfIndex(nix::net::if_::if_nametoindex("p0")?)))?;
    let reserve = || network.router.enter(|| steering::reserve_queue("p0", index, 254, 2, &[Match::GroupMac]));
    assert_eq!(reserve().unwrap_err().to_string(), "its flow rules cannot be turned on");
    network.router.enter(|| Ok(steering::undo("p0", index)?))?;
    assert_eq!(state()?, before);
    network.router.sh("ethtool -X p0 weight 1 3")?;
    assert!(reserve().unwrap_err().to_string().contains("has been tuned"));
    network.router.sh("ethtool -X p0 default")?;

    let router = crowfly(&network.router, &network.config(json!({"interfaces": {"p0": towards_bird()}})))?;
    let doctor = network.doctor(&router, true)?;
    assert!(doctor.contains("OSPF has no queue of its own, as igb is not known to steer"), "{doctor}");
    Ok(())
}

/// No emulated NIC splits a frame as mlx5 does, but the kernel can run a port's program on such a frame.
#[allow(unsafe_code)]
fn split_headers() -> Result<()> {
    let network = on_igb(Engine::Xdp)?;
    let router = network.start(json!({}))?;
    let link: serde_json::Value = serde_json::from_str(&network.router.sh("ip -json link show p0")?)?;
    let program = libbpf_rs::Program::fd_from_id(link[0]["xdp"]["prog"]["id"].as_u64().context("no program")? as u32)?;
    let frame = network.hosts[0].frames(&flows_to("242.0.0.1", 1)).remove(0).0;
    // `struct xdp_md`, whose second field says where the first buffer ends.
    let (context, mut sent) = ([0u32, 14, 0, 0, 0, 0], vec![0; frame.len()]);
    let mut run = libbpf_rs::libbpf_sys::bpf_test_run_opts {
        sz: size_of::<libbpf_rs::libbpf_sys::bpf_test_run_opts>() as _,
        data_in: frame.as_ptr().cast(),
        data_size_in: frame.len() as u32,
        data_out: sent.as_mut_ptr().cast(),
        data_size_out: sent.len() as u32,
        ctx_in: context.as_ptr().cast(),
        ctx_size_in: size_of_val(&context) as u32,
        ..Default::default()
    };
    // SAFETY: each pointer is to as many bytes as its size says, and they outlive the call.
    let result = unsafe { libbpf_rs::libbpf_sys::bpf_prog_test_run_opts(program.as_fd().as_raw_fd(), &mut run) };
    assert_eq!((result, run.retval), (0, libbpf_rs::libbpf_sys::XDP_REDIRECT), "{:?}", router.counters()?.ports);
    assert_eq!((&sent[..6], sent[22], &sent[26..]), (&network.hosts[1].sender.mac[..], frame[22] - 1, &frame[26..]));
    Ok(())
}

/// The setting is the whole machine's, and cannot be read in the router's namespace.
fn blinding() -> Result<()> {
    const SETTING: &str = "/proc/sys/net/core/bpf_jit_harden";
    let network = Network::cabled(Engine::Xdp, Veth::default(), &[Cable::Veth])?;
    let is_bound = |hardening| {
        std::fs::write(SETTING, hardening)?;
        anyhow::Ok(!crowfly(&network.router, &network.config(json!({})))?.log().contains("hides offloaded VLAN tags"))
    };
    let bound = ["2", "0"].map(is_bound);
    assert_eq!(bound.into_iter().collect::<Result<Vec<_>>>()?, [false, true]);
    Ok(())
}
