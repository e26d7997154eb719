//! A change is made whole or not at all, and the machine comes back to the file whatever happens to it.

use crate::network::{Network, flows, flows_to};
use crate::router::Engine;
use crate::start::{is_as_it_was, settled};
use crate::support::{Crowfly, PROGRAM, crowfly, launch, scratch_folder, veth, wait_until};
use crate::traffic::{Datagram, XdpProgram};
use crate::watching::{DENIED, PERMITTED, denying, problems, refusal, to_port};
use anyhow::Result;
use serde_json::{Value, json};

on_both_engines!(
    a_refused_reload_lets_no_denied_packet_pass_and_loses_no_other,
    no_packet_passes_between_a_filter_and_the_route_or_check_that_replaces_it,
);

crate::cases! {
    a_restart_with_a_file_that_cannot_run_leaves_the_old_one_running: failed_restarts();
    routes_added_by_hand_outlast_a_new_address_and_a_rollback: renumbering();
    a_file_that_was_never_confirmed_does_not_come_into_force_by_a_restart_or_a_crash: unconfirmed();
    the_machine_is_put_back_after_a_kill_at_any_point_of_the_start_and_with_a_full_disk: killed_early();
    what_the_machine_loses_or_refuses_is_named_and_tried_again: converging();
    what_the_file_discards_passes_neither_during_a_start_nor_during_a_stop: discarding();
    a_start_after_a_crash_lets_nothing_pass_between_the_old_routes_and_the_new_filters: crash_and_edit();
    somebody_elses_table_of_the_same_name_stays_and_is_obeyed: foreign_table();
}

/// The kernel refuses an address in this subnet for its scope, which crowfly does not foresee.
const AWKWARD: &str = "address add 10.9.9.1/24 scope host dev p2";

fn with_filter(rules: Value, p2: Value) -> Value {
    json!({"filters": {"edge": rules}, "interfaces": {"p0": {"filter": {"in": "edge"}}, "p2": p2}})
}

fn with_large_set(port: u16, p2: Value) -> Value {
    let mut config = with_filter(denying(port), p2);
    let set = (0..40_000).map(|number| std::net::Ipv4Addr::from((11 << 24) + 2 * number + u32::from(port)));
    config["prefix-sets"] = json!({"large": Vec::from_iter(set)});
    config["filters"]["edge"].as_array_mut().unwrap().insert(0, json!({"action": "deny", "source": "large"}));
    config
}

/// Ports cost most of a start, and these tests are not about them.
fn without_ports(mut config: Value) -> Value {
    ["p0", "p1", "p2"].into_iter().for_each(|name| config["interfaces"][name]["port"] = false.into());
    config
}

fn a_refused_reload_lets_no_denied_packet_pass_and_loses_no_other(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    network.router.ip(AWKWARD)?;
    let router = network.start(with_large_set(DENIED, json!({})))?;
    let (before, frames) =
        (settled(&network.router)?, network.hosts[0].frames(&[DENIED, PERMITTED].map(to_port).concat()));
    let (rounds, arrived) = network.watch(&frames, || {
        for (address, cause) in
            [("2001:db8::1/64", "disable_ipv6"), ("10.9.9.2/24", "cannot add the address 10.9.9.2/24")]
        {
            network.edit(&router, with_large_set(PERMITTED, json!({"address": ["10.8.8.1/24", address]})))?;
            let complaint = refusal(router.command("reload"))?;
            assert!(complaint.contains("p2: ") && complaint.contains(cause), "{complaint}");
        }
        Ok(())
    })?;
    assert_eq!(arrived, [0, 0, rounds, rounds]);
    let without_counts =
        |lines: Vec<String>| Vec::from_iter(lines.into_iter().filter(|line| !line.contains("counter")));
    let words = |lines| without_counts(lines).iter().map(|line| crate::sequences::without_versions(line)).collect();
    let [mut before, mut after]: [Vec<String>; 2] = [before, settled(&network.router)?].map(words);
    [&mut before, &mut after].into_iter().for_each(|lines| lines.sort());
    assert!(before == after, "{:?}", Vec::from_iter(after.iter().filter(|line| !before.contains(line))));
    Ok(())
}

fn no_packet_passes_between_a_filter_and_the_route_or_check_that_replaces_it(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let forged = to_port(DENIED).map(|it| Datagram { source: [243, 0, 0, 1].into(), ..it });
    let files = [
        with_filter(denying(DENIED), json!({})),
        json!({"static-routes": [{"prefix": format!("{}/32", forged[0].destination), "blackhole": true}]}),
        json!({"interfaces": {"p0": {"rp-filter": "strict"}}}),
        json!({"filters": {"out": denying(DENIED)}, "interfaces": {"p1": {"filter": {"out": "out"}}}}),
        json!({"interfaces": {"p0": null}}),
    ];
    let router = network.start(files[0].clone())?;
    let (_, arrived) = network.watch(&network.hosts[0].frames(&forged), || {
        let order = [1, 0, 2, 0, 3, 1, 2, 1, 3, 2, 4, 0];
        order.into_iter().try_for_each(|file| router.reload(&network.config(files[file].clone())).map(drop))
    })?;
    assert_eq!(arrived, [0, 0]);
    network.filters()?;
    let mut router = router;
    router.stop()?;
    assert!(!router.log().contains("the kernel handles"), "{}", router.log());
    Ok(())
}

fn failed_restarts() -> Result<()> {
    let network = Network::new(Engine::AfXdp)?;
    network.router.ip(AWKWARD)?;
    let mut router = network.start(with_filter(denying(DENIED), json!({})))?;
    network.edit(&router, with_filter(denying(PERMITTED), json!({"address": "2001:db8::1/64"})))?;
    let mut doctor = network.router.command(PROGRAM);
    doctor.args(["doctor", "--config"]).arg(router.config_path());
    for command in [doctor, router.command("reload --dry-run"), router.command("restart")] {
        assert!(refusal(command)?.contains("IPv6 is disabled on it"));
    }
    assert_eq!(router.log().matches("is forwarding").count(), 1);

    network.edit(&router, with_filter(denying(PERMITTED), json!({"address": "10.9.9.2/24"})))?;
    let (_, arrived) = network.watch(&network.hosts[0].frames(&to_port(DENIED)), || {
        let complaint = refusal(router.command("restart"))?;
        assert!(complaint.contains("the configuration from before runs again"), "{complaint}");
        Ok(())
    })?;
    assert_eq!(arrived, [0, 0]);
    assert!(router.log().contains("cannot add the address 10.9.9.2/24"));
    network.filters()?;

    // A start that fails leaves the filters that were there.
    network.edit(&router, with_filter(denying(PERMITTED), json!({"address": "10.9.9.3/24"})))?;
    assert!(router.start_again().is_err());
    network.filters()
}

fn renumbering() -> Result<()> {
    let network = Network::new(Engine::AfXdp)?;
    network.router.ip(&format!("address delete 10.0.1.1/24 dev p1\n{AWKWARD}"))?;
    let config = |address: Value| json!({"interfaces": {"p1": {"address": address}}});
    let router = network.start(config("10.0.1.1/24".into()))?;
    network
        .router
        .ip("route add default via 10.0.1.2\nroute add 245.0.0.0/8 via 10.0.1.2 src 10.0.1.1 proto static")?;
    let routes = || network.router.ip("route show default\nroute show 245.0.0.0/8");
    let (before, by_default) = (routes()?, flows_to("250.0.0.1", 1));
    let (rounds, arrived) = network.watch(&network.hosts[0].frames(&by_default), || {
        let mut refused = config("10.0.7.1/24".into());
        refused["interfaces"]["p2"] = json!({"address": "10.9.9.2/24"});
        network.edit(&router, refused)?;
        refusal(router.command("reload"))?;
        router.reload(&network.config(config("10.0.1.1/25".into())))?;
        assert_eq!(routes()?, before);
        router.reload(&network.config(config("10.0.1.1/24".into())))
    })?;
    assert_eq!(arrived, [rounds]);

    for (rollbacks, address) in [(1, json!("10.0.1.3/24")), (2, json!([]))] {
        network.edit(&router, config(address))?;
        router.ask("reload --confirm 1")?;
        wait_until("the rollback", || Ok(router.log().matches("rolled back").count() == rollbacks))?;
        assert_eq!(routes()?, before);
    }
    router.reload(&network.config(config("10.0.1.3/24".into())))?;
    assert_eq!(routes()?, before.replace(" src 10.0.1.1", ""));
    network.wait_fast(&router, 0, 1, &by_default)
}

fn unconfirmed() -> Result<()> {
    let (network, folder) = (Network::new(Engine::Auto)?, scratch_folder()?);
    let (list, denied) = (folder.path().join("list"), to_port(DENIED)[0].destination);
    std::fs::write(&list, denied.to_string())?;
    let mut good =
        without_ports(with_filter(json!([{"action": "deny", "destination": "list"}, {"action": "permit"}]), json!({})));
    good["prefix-sets"] = json!({"list": {"file": list}});
    let mut router = crowfly(&network.router, &network.config(good))?;
    let is_on_trial = |router: &Crowfly| anyhow::Ok(!router.ask("show config")?.contains("edge"));

    std::fs::remove_file(&list)?;
    network.edit(&router, without_ports(json!({})))?;
    router.ask("reload --confirm 1")?;
    wait_until("the rollback", || Ok(router.log().contains("rolled back")))?;
    assert!(refusal(router.command("restart"))?.contains("undo the edit, or apply it with `crowfly reload`"));
    router.stop()?;
    for _ in 0..2 {
        router.start_again()?;
        assert!(router.log().contains("so the last confirmed configuration runs") && !is_on_trial(&router)?);
        network.filters()?;
        router.ask("reload --confirm 600")?;
        assert!(is_on_trial(&router)?);
    }
    router.ask("confirm")?;
    router.start_again()?;
    assert!(is_on_trial(&router)?);
    assert!(std::fs::read_dir(router.state_dir())?.flatten().all(|it| !format!("{it:?}").contains("confirmed")));
    Ok(())
}

fn discarding() -> Result<()> {
    let network = Network::new(Engine::AfXdp)?;
    let config = network.config(json!({"static-routes": [{"prefix": "242.0.0.0/16", "blackhole": true}]}));
    network.router.ip("route add default via 10.0.1.2")?;
    let start_and_stop = || (0..3).try_for_each(|_| crowfly(&network.router, &config)?.stop().map(drop));
    assert_eq!(network.watch(&network.hosts[0].frames(&to_port(PERMITTED)), start_and_stop)?.1, [0, 0]);
    Ok(())
}

fn crash_and_edit() -> Result<()> {
    let network = Network::new(Engine::AfXdp)?;
    let by = |host: u8| {
        let route = json!({"prefix": "242.0.0.0/16", "via": format!("10.0.{host}.2")});
        let interfaces = json!({format!("p{host}"): {"filter": {"out": "edge"}}});
        json!({"filters": {"edge": denying(DENIED)}, "interfaces": interfaces, "static-routes": [route]})
    };
    let mut router = network.start(by(1))?;
    let edits = || {
        [2, 1, 2].into_iter().try_for_each(|host| network.edit(&router, by(host)).and_then(|()| router.start_again()))
    };
    assert_eq!(network.watch(&network.hosts[0].frames(&to_port(DENIED)), edits)?.1, [0, 0]);
    network.filters()
}

fn killed_early() -> Result<()> {
    let network = Network::new(Engine::AfXdp)?;
    let before = settled(&network.router)?;
    let config = with_filter(denying(DENIED), json!({"address": "10.8.8.1/24", "port": false}));
    let mut router = launch().spawn(&network.router, &network.config(config))?;
    for sign in ["ip link | grep altname", "ip address | grep 10.8.8.1", "sysctl net.ipv4.conf.p0.forwarding | grep 1"]
    {
        network.router.sh(&format!("timeout 60 sh -c 'until {sign}; do :; done'"))?;
        router.start_again()?;
        assert!(router.stop()?.success());
        is_as_it_was(&network.router, &before)?;
        router.spawn_again()?;
    }
    router.wait_ready()?;
    router.stop()?;

    // The folder is a full file system of the router's own.
    let fill = format!(
        "mount -t tmpfs -o size=4k full {0} && head -c 4096 /dev/zero >{0}/filler && exec \"$@\"",
        router.state_dir().display()
    );
    std::fs::remove_dir_all(router.state_dir())?;
    std::fs::create_dir(router.state_dir())?;
    let mut on_full_disk = network.router.command("sh");
    on_full_disk.args(["-c", &fill, "sh", PROGRAM, "run", "--config"]).arg(router.config_path());
    on_full_disk.arg("--state-dir").arg(router.state_dir()).arg("--socket").arg(router.socket());
    let mut crashing = crate::support::Process::spawn(&mut on_full_disk)?;
    wait_until("the start", || Ok(crashing.log().contains("is forwarding")))?;
    assert!(crashing.log().contains("No space left"), "{}", crashing.log());
    assert!(refusal(router.command("reload --confirm 5"))?.contains("nothing was applied"));
    crashing.kill();
    router.start_again()?;
    router.stop()?;
    is_as_it_was(&network.router, &before)
}

fn converging() -> Result<()> {
    let network = Network::new(Engine::AfXdp)?;
    network.router.sysctl("net.ipv6.conf.p0.disable_ipv6", "0")?;
    let config = |cost: u16| {
        json!({"interfaces": {
            "p0": {"address": "fe80::1/64", "ospf3": {"cost": cost}},
            "late": {"address": "2001:db8:9::1/64", "port": false},
            "taken": {},
        }})
    };
    let mut router = network.start(config(1))?;
    let speaks = |router: &Crowfly| {
        wait_until("OSPFv3", || Ok(router.show::<Value>("interfaces -6")?[0]["address"] == "fe80::1/64"))
    };
    speaks(&router)?;
    network.router.ip("link set p0 down")?;
    wait_until("the link to go", || Ok(router.show::<Value>("interfaces -6")?[0]["state"] == "Down"))?;
    network.router.ip("link set p0 up")?;
    speaks(&router)?;

    let source =
        "#include <linux/bpf.h>\n__attribute__((section(\"xdp\"))) int other(void *frame) { return XDP_PASS; }";
    let mut program = XdpProgram::load(source)?;
    veth(&network.router, "late", &network.router, "spare")?;
    network.router.ip("link set spare down")?;
    network.router.enter(|| program.attach("spare"))?;
    network.router.ip("link set spare name taken\nlink set taken up")?;
    wait_until("the problems", || {
        Ok(problems(&router, "late")?.contains("IPv6 is disabled")
            && problems(&router, "taken")?.contains("another XDP"))
    })?;
    router.reload(&network.config(config(2)))?;
    network.edit(&router, config(3))?;
    router.ask("reload --confirm 1")?;
    wait_until("the rollback", || Ok(router.log().contains("rolled back;")))?;
    network.edit(&router, config(2))?;
    router.start_again()?;

    drop(program);
    network.router.sysctl("net.ipv6.conf.late.disable_ipv6", "0")?;
    wait_until("the retries", || {
        Ok(network.router.ip("address show late")?.contains("2001:db8:9::1") && router.counters()?.ports.len() == 4)
    })?;
    wait_until("no problem", || Ok(problems(&router, "late")? + &problems(&router, "taken")? == "[][]"))?;
    let mut longer = config(2);
    longer["interfaces"]["late"]["address"] = "2001:db8:9::1/80".into();
    router.reload(&network.config(longer))?;
    assert!(network.router.ip("address show late")?.contains("2001:db8:9::1/80"));
    Ok(())
}

fn foreign_table() -> Result<()> {
    let network = Network::new(Engine::AfXdp)?;
    let table = "table inet crowfly { chain forward { type filter hook forward priority 0; udp dport 9002 drop; }; }";
    network.router.sh(&format!("nft '{table}'"))?;
    let (listed, config) = (|| network.router.sh("nft list table inet crowfly"), network.config(json!({})));
    let before = listed()?;
    let mut router = crowfly(&network.router, &config)?;
    let [permitted, its_own] = [PERMITTED, 9002].map(|port| network.hosts[0].frames(&to_port(port)));
    network.passes_only(&permitted, &its_own)?;
    router.reload(&network.config(with_filter(denying(DENIED), json!({}))))?;
    network.filters()?;
    network.passes_only(&permitted, &its_own)?;
    assert_eq!(listed()?, before);
    network.router.sh("nft delete table inet crowfly")?;
    network.wait_fast(&router, 0, 1, &flows(0, 1, 8))?;
    network.filters()?;
    router.stop()?;
    assert_eq!(network.router.sh("nft list ruleset")?, "");
    Ok(())
}
