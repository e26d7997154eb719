//! What `check` says of entries that can never act, and of other routers' words.

use crowfly::internals::host::files::read_config_warning;

fn check(file: &str) -> Result<Vec<String>, String> {
    let (folder, mut warnings) = (tempfile::tempdir().unwrap(), Vec::new());
    std::fs::write(folder.path().join("c"), file).unwrap();
    let config = read_config_warning(&folder.path().join("c"), |warning| warnings.push(warning));
    config.map(|_| warnings).map_err(|error| format!("{error:#}"))
}

fn redistributing(rule: &str, policy: &str) -> String {
    format!("{{interfaces: {{a: }}, policies: {{p: [{policy}]}}, ospf: {{redistribute: {rule}}}}}")
}

#[test]
fn what_can_never_act_gets_one_warning() {
    let by_policy = |policy| redistributing("{static: {policy: p}}", policy);
    for (file, warning) in [
        ("interfaces: {eth*: , eth1*: }".into(), "interfaces.eth1*: this entry is never used"),
        ("interfaces: {e*h?*: , eth?1: }".into(), "put it before e*h?*"),
        ("interfaces: {'*': , 'swp?': }".into(), "put it before *"),
        ("interfaces: {'-eth0': , eth*: }".into(), "excludes nothing"),
        ("interfaces: {'!eth0': }".into(), "excludes nothing"),
        ("interfaces: {10.0.0.0/8: {ospf: {area: 1}}, a: {ospf: {cost: 5}}}".into(), "out of area 0.0.0.1"),
        ("interfaces: {10.0.0.0/8: {ospf3: {area: 1}}, a: {ospf3: {cost: 5}}}".into(), "out of area 0.0.0.1"),
        ("interfaces: {10.0.0.0/8: {ospf: }, a: {address: 10.0.0.1/24}}".into(), "add `ospf: {area: 0.0.0.0}`"),
        (by_policy("{action: permit, prefix: default}"), "use `default-route`"),
        (by_policy("{action: permit, prefix: 0.0.0.0/0}, {action: deny}"), "use `default-route`"),
        (by_policy("{action: permit, set: {metric: +1}}"), "policies.p, rule 1: `metric: +1` sets the metric to 1"),
        (redistributing("{static: {metric: +5}}", "{action: permit}"), "write `add-metric: 5`"),
        (redistributing("{kernel: }", "{action: permit}"), "a BGP daemon's whole table"),
    ] {
        let warnings = check(&file).unwrap();
        assert!(warnings.len() == 1 && warnings[0].contains(warning), "{file}: {warnings:?}");
    }
}

#[test]
fn what_can_act_gets_none() {
    for file in [
        "interfaces: {eth1*: , eth*: }".into(),
        "interfaces: {'eth?': , eth*: , 'e*0': }".into(),
        "interfaces: {10.0.0.0/8: {ospf: {area: 1}}, a: {ospf: {area: 0}}, b: , c: {address: 11.0.0.1/8, ospf: }}"
            .into(),
        "interfaces: {10.0.0.0/8: {ospf: }, a: {ospf: {cost: 5}}}".into(),
        redistributing("{static: {policy: p}}", "{action: permit, prefix: default le 24, set: {metric: 1}}"),
        redistributing("{kernel: {policy: p}}", "{action: permit, kernel-protocol: static}"),
        redistributing("{kernel: {permit: 10.0.0.0/8}}", "{action: permit}"),
    ] {
        assert_eq!(check(&file).unwrap(), [""; 0], "{file}");
    }
}

#[test]
fn a_hint_names_what_was_meant_and_never_another_thing() {
    for (rule, hint) in [
        ("protocol: ip", "leave `protocol` out"),
        ("protocol: icmp, icmp-type: echo", "`echo-request`?"),
        ("protocol: udp, destination-port: tftp", "write 69"),
        ("protocol: tcp, destination-port: SFTP", "write `ssh`"),
        ("protocol: tcp, destination-port: nntp", "write a number"),
        ("protocol: tcp, destination-port: imaps", "write a number"),
        ("protocol: tcp, destination-port: htpts", "`https`?"),
        ("protocol: tcp, destination-port: telnt", "`telnet`?"),
        ("protocol: tpc", "`tcp`?"),
        ("protocol: udplite", "write a number"),
    ] {
        let error = check(&format!("{{interfaces: {{a: }}, filters: {{f: {{action: permit, {rule}}}}}}}")).unwrap_err();
        assert!(error.contains(hint), "{rule}: {error}");
    }
}
