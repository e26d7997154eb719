//! The comparison with a kernel router, for what only the guest's kernel has.

use crate::companions::tcp_crosses_in;
use crate::network::{Network, flows};
use crate::router::{Engine, view};
use crate::setups::{Setup, Twins, attach, program_that_returns, setup};
use crate::support::{wait_for, wait_until};
use anyhow::Result;
use libbpf_rs::libbpf_sys as bpf;
use serde_json::{Value, json};

in_the_guest! {
    esp_ipvs_shapers_and_a_management_vrf_fare_as_in_linux: setups();
    bpf_programs_on_netfilter_and_tcx_are_obeyed: programs();
    ipvs_and_tc_treat_ipv6_as_in_linux: ipv6_setups();
    an_interface_in_a_vrf_is_left_out: vrf();
    tunnels_and_sctp_cross_with_default_offloads: offloads();
}

#[rustfmt::skip]
const SETUPS: &[Setup] = &[
    setup("ip xfrm state add src 10.0.1.1 dst 10.0.1.2 proto esp spi 7 mode tunnel enc 'cbc(aes)' 0x00112233445566778899aabbccddeeff
           ip xfrm policy add src 241.1.0.0/16 dst 242.1.0.0/16 dir out tmpl src 10.0.1.1 dst 10.0.1.2 proto esp mode tunnel",
          "ip xfrm policy flush; ip xfrm state flush", "IPsec policy", "A"),
    setup("ipvsadm -A -u 10.0.0.1:9; ipvsadm -a -u 10.0.0.1:9 -r 242.1.0.1 -m", "ipvsadm -C", "from 242.1.0.1/32, because of the IPVS service UDP 10.0.0.1:9", "D"),
    setup("tc qdisc add dev p2 root netem loss 100%", "tc qdisc delete dev p2 root", "qdisc netem", "C"),
    setup("tc qdisc add dev p1 clsact; tc filter add dev p1 ingress matchall action drop", "tc qdisc delete dev p1 clsact", "matchall", "D"),
    setup("tc qdisc add dev p0 root fq_codel; ip link add mgmt up type vrf table 10; ip link add m0 up master mgmt type dummy
           ip address add 242.1.0.7/16 dev m0", "tc qdisc delete dev p0 root; ip link delete m0; ip link delete mgmt", "", ""),
];

fn setups() -> Result<()> {
    let twins = Twins::new(Engine::Auto)?;
    twins.before_the_start(&SETUPS[..2])?;
    twins.while_running(&twins.start(json!({}))?, SETUPS)
}

fn ipv6_setups() -> Result<()> {
    crate::ipv6::differential::Twins::new(Engine::Auto, json!({}))?.go_through(&[
        [
            "ipvsadm -A -u [2001:db8::1]:9; ipvsadm -a -u [2001:db8::1]:9 -r [2001:db8:8000::2]:9 -m",
            "ipvsadm -C",
            "the IPVS service UDP [2001:db8::1]:9",
            "C",
        ],
        [
            "tc qdisc add dev p0 clsact; tc filter add dev p0 ingress protocol ipv6 matchall action drop",
            "",
            "matchall",
            "ABC",
        ],
    ])
}

fn programs() -> Result<()> {
    const DROP_IN_TC: u8 = 2;
    const DROP_IN_NETFILTER: u8 = 0;
    let twins = Twins::new(Engine::Auto)?;
    let router = twins.start(json!({}))?;
    let mut on_forward = bpf::bpf_link_create_opts::default();
    on_forward.__bindgen_anon_1.netfilter =
        bpf::bpf_link_create_opts__bindgen_ty_1__bindgen_ty_5 { pf: 2, hooknum: 2, priority: 7, flags: 0 };
    for (kind, attachment, verdict, interface, options, named, slow) in [
        (bpf::BPF_PROG_TYPE_SCHED_CLS, bpf::BPF_TCX_INGRESS, DROP_IN_TC, Some("p1"), Default::default(), "tcx", "D"),
        (
            bpf::BPF_PROG_TYPE_NETFILTER,
            bpf::BPF_NETFILTER,
            DROP_IN_NETFILTER,
            None,
            on_forward,
            "nf_hook_run_bpf",
            "ABCDE",
        ),
    ] {
        let program = program_that_returns(kind, attachment, verdict)?;
        let links =
            [&twins.linux, &twins.ours].map(|network| attach(network, &program, interface, attachment, options));
        let links = links.into_iter().collect::<Result<Vec<_>>>()?;
        wait_until(named, || Ok(view(&router, "p1")?.kernel_path.concat().contains(named)))?;
        twins.compare(&router, slow)?;
        drop(links);
        wait_until("the fast path", || Ok(view(&router, "p1")?.kernel_path.is_empty()))?;
    }
    twins.compare(&router, "")
}

fn vrf() -> Result<()> {
    let network = Network::new(Engine::Auto)?;
    network
        .router
        .ip("link add red up type vrf table 10\nlink set p2 master red\nroute add default via 10.0.2.2 table 10")?;
    let router = crate::support::crowfly(
        &network.router,
        &network.config(json!({
            "dataplane": {"accept-bypass": true},
            "interfaces": {"p2": {"ospf": {"area": 0}}},
            "static-routes": [{"prefix": "244.0.0.0/8", "via": "10.0.2.2", "interface": "p2"}],
        })),
    )?;
    let reason = "it is left out, as it is in the VRF red";
    let problems = || {
        router.show::<Vec<Value>>("interfaces").map(|all| json!(all.iter().find(|it| it["name"] == "p2")).to_string())
    };
    wait_until("the reason", || Ok(router.log().contains(reason)))?;
    assert!(problems()?.contains(reason) && network.doctor(&router, true)?.contains(reason));
    let stays_out = || {
        network.wait_fast(&router, 0, 1, &flows(0, 1, 8))?;
        wait_for("the routes to go", || network.stops(&[flows(0, 2, 8), flows(0, 3, 8)].concat()))?;
        assert!(!network.router.ip("route show")?.contains("p2"));
        anyhow::Ok(())
    };
    stays_out()?;
    network.router.ip("link set p2 nomaster")?;
    network.wait_all_fast(&router)?;
    network.router.ip("link set p2 master red")?;
    wait_until("the reason", || Ok(problems()?.contains(reason)))?;
    stays_out()
}

fn offloads() -> Result<()> {
    for engine in [Engine::Xdp, Engine::AfXdp] {
        let network = Network::new(engine)?;
        let router = network.start(json!({"interfaces": {"tap*": {}}}))?;
        ["gre", "gretap key 7", "ipip"].iter().try_for_each(|kind| tcp_crosses_in(&network, kind))?;
        leaves_by_listed_tunnels(&network, &router)?;
        let mut server = network.hosts[1].namespace.command("socat");
        let _server = crate::support::Process::spawn(server.args(["SCTP4-LISTEN:7", "SYSTEM:head -c 100000 | wc -c"]))?;
        let client = "head -c 100000 /dev/zero | timeout 30 socat -t 1 -,ignoreeof SCTP4-CONNECT:10.0.1.2:7,retry=50,interval=0.2 | head -n 1";
        assert_eq!(network.hosts[0].namespace.sh(client)?.trim(), "100000");
    }
    Ok(())
}

/// The router's own tunnels to host 1.
fn leaves_by_listed_tunnels(network: &Network, router: &crate::support::Crowfly) -> Result<()> {
    for (namespace, name, [own, other]) in
        [(&network.router, "p1", [1, 2]), (&network.hosts[1].namespace, "eth0", [2, 1])]
    {
        namespace.sysctl(&format!("net.ipv6.conf.{name}.disable_ipv6"), "0")?;
        namespace.ip(&format!(
            "address add fd01::{own}/64 dev {name} nodad
             link add tap4 up type gretap local 10.0.1.{own} remote 10.0.1.{other}\naddress add 10.0.4.{own}/24 dev tap4
             link add tap6 up type ip6gretap local fd01::{own} remote fd01::{other}\naddress add 10.0.6.{own}/24 dev tap6"
        ))?;
    }
    for (name, far_end) in [("tap4", "10.0.4.2"), ("tap6", "10.0.6.2")] {
        wait_for(name, || view(router, name))?;
        (0..3).try_for_each(|_| wait_for(name, || crate::support::ping(&network.hosts[0].namespace, far_end)))?;
    }
    Ok(())
}
