//! Starts that must be refused, and the state of the machine afterwards.

use crate::network::Network;
use crate::router::Engine;
use crate::support::{Launch, Namespace, launch, wait_for};
use crate::traffic::XdpProgram;
use anyhow::{Result, ensure};
use serde_json::json;

on_both_engines!(
    a_clean_exit_puts_every_setting_back,
    a_missing_interface_is_named_beside_those_that_exist,
    a_missing_privilege_is_named,
    another_xdp_program_is_named_and_left_attached,
    a_second_router_on_the_same_ports_is_refused,
);

/// Everything that crowfly might change in a namespace, as sorted lines.
fn settings(namespace: &Namespace) -> Result<Vec<String>> {
    let text = namespace.sh("grep -rs . /proc/sys/net/ipv4 || true
         ip -oneline -details link; ip -oneline address; ip route show table all; ip rule; ip maddress
         ip neighbor show nud all | grep -E 'managed|PERMANENT' || true
         tc qdisc; nft list ruleset
         for port in p0 p1 p2; do ethtool -k $port | sed \"s/^/$port /\"; tc filter show dev $port ingress; done")?;
    let mut lines: Vec<_> = text.lines().map(str::to_owned).collect();
    lines.sort();
    Ok(lines)
}

pub fn is_as_it_was(namespace: &Namespace, before: &[String]) -> Result<()> {
    let now = settings(namespace)?;
    let only_in =
        |one: &[String], other: &[String]| one.iter().filter(|line| !other.contains(line)).cloned().collect::<Vec<_>>();
    ensure!(now == before, "before: {:#?}\nnow: {:#?}", only_in(before, &now), only_in(&now, before));
    Ok(())
}

/// The settings, once the kernel has finished bringing the links up.
pub fn settled(namespace: &Namespace) -> Result<Vec<String>> {
    wait_for("the links", || {
        ensure!(namespace.ip("link show")?.matches("state UP").count() >= 3, "some are not up");
        settings(namespace)
    })
}

/// The router must end with status 1, say all of `words`, and change nothing.
fn refuses(network: &Network, launch: Launch, config: &str, words: &[&str]) -> Result<()> {
    let before = settled(&network.router)?;
    let mut router = launch.spawn(&network.router, config)?;
    ensure!(router.wait_ready().is_err(), "it started, though it should have said {words:?}");
    let (status, log) = (router.process.wait()?, router.log());
    ensure!(status.code() == Some(1), "{status}: {log}");
    ensure!(words.iter().all(|word| log.contains(word)), "it should have said {words:?}: {log}");
    is_as_it_was(&network.router, &before)
}

/// A configuration that gives a router something to undo.
fn with_an_address() -> serde_json::Value {
    json!({"interfaces": {"p0": {"address": "10.0.9.1/24", "ospf": {"area": 0}}}})
}

fn a_clean_exit_puts_every_setting_back(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    crate::support::veth(&network.router, "other", &network.router, "its-peer")?;
    network.router.sysctl("net.ipv4.conf.p2.forwarding", "1")?;
    network.router.ip("neighbor add 10.0.2.2 lladdr 02:00:00:00:02:02 dev p2\nroute add 244.0.0.0/8 via 10.0.1.2")?;
    wait_for("the other link", || network.router.sh("test $(ip link | grep -c 'state UP') = 5"))?;
    let before = settled(&network.router)?;
    let mut router = network.start(json!({"interfaces": {"p0": {"ospf": {"area": 0}}}}))?;
    let forwards = |interface| network.router.read(&format!("/proc/sys/net/ipv4/conf/{interface}/forwarding"));
    assert_eq!([forwards("p0")?, forwards("other")?, forwards("all")?], ["1", "0", "0"]);
    assert!(network.router.sh("ethtool -k p0")?.contains("rx-vlan-offload: off"));
    assert!(router.stop()?.success());
    is_as_it_was(&network.router, &before)
}

fn a_missing_interface_is_named_beside_those_that_exist(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let none_exists = json!({"interfaces": {"p0": null, "p1": null, "p2": null, "p7": {}}});
    refuses(&network, launch(), &network.config(none_exists), &["p7", "p2", "correct the name"])
}

fn a_missing_privilege_is_named(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    for (dropped, name) in
        [("-net_admin", "CAP_NET_ADMIN"), ("-net_raw", "CAP_NET_RAW"), ("-bpf,-sys_admin", "CAP_BPF")]
    {
        let wrapper = ["setpriv", "--inh-caps=-all", "--bounding-set", dropped].map(str::to_owned).to_vec();
        refuses(&network, Launch { wrapper, ..launch() }, &network.config(with_an_address()), &[name])?;
    }
    let limited = "prlimit --memlock=65536 setpriv --inh-caps=-all --bounding-set -ipc_lock";
    let wrapper = limited.split(' ').map(str::to_owned).collect();
    refuses(&network, Launch { wrapper, ..launch() }, &network.config(with_an_address()), &["CAP_IPC_LOCK"])
}

fn another_xdp_program_is_named_and_left_attached(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let source =
        "#include <linux/bpf.h>\n__attribute__((section(\"xdp\"))) int earlier(void *frame) { return XDP_PASS; }";
    let mut program = XdpProgram::load(source)?;
    network.router.enter(|| program.attach("p2"))?;
    refuses(&network, launch(), &network.config(with_an_address()), &["p2", "XDP program"])
}

fn a_second_router_on_the_same_ports_is_refused(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let first = network.start(json!({}))?;
    refuses(&network, launch(), &network.config(json!({"static-routes": null})), &["crowfly"])?;
    network.wait_all_fast(&first)
}
