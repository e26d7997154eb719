//! What `check` says of filters and prefix sets.

use crowfly::internals::config::Config;
use crowfly::internals::filter::{Filters, Fragment, Key};
use crowfly::internals::host::files::read_config_warning;

/// The rules start on line 5. Returns the warnings too, without the file's folder.
fn check(rules: &str, list: &[u8]) -> Result<(Config, Vec<String>), String> {
    let (folder, mut warnings) = (tempfile::tempdir().unwrap(), Vec::new());
    let text = format!(
        "interfaces: {{eth0: {{filter: {{in: edge}}}}}}\nprefix-sets: {{listed: {{file: list}}}}\nfilters:\n  edge:\n{rules}"
    );
    std::fs::write(folder.path().join("c"), text).unwrap();
    std::fs::write(folder.path().join("list"), list).unwrap();
    let short = |text: String| text.replace(&format!("{}/", folder.path().display()), "");
    let config = read_config_warning(&folder.path().join("c"), |warning| warnings.push(short(warning)));
    config.map(|config| (config, warnings)).map_err(|error| short(format!("{error:#}")))
}

fn rules(lines: &[&str]) -> String {
    lines.iter().map(|line| format!("  - {{action: deny, {line}}}\n")).collect()
}

#[test]
fn a_bad_rule_is_refused_with_its_line() {
    for (rule, cause) in [
        ("destination-port: 22", "this needs `protocol: tcp`, `udp` or `sctp`"),
        ("protocol: tcp, source-port: 9-3", "9-3 is backwards: write 3-9"),
        ("protocol: udp, destination-port: 65536", "65536 is not a port"),
        ("protocol: udp, established: true", "this needs `protocol: tcp`"),
        ("protocol: tcp, tcp-flags: [syn, not-syn]", "name each flag once"),
        ("protocol: icmp, icmp-type: packet-too-big", "is not an ICMP type"),
        ("protocol: tcp, source-port: 1, fragment: later", "a later fragment has no ports"),
        ("source: listd", "there is no prefix set \"listd\": did you mean \"listed\"?"),
        ("source: 10.0.0.1/8", "has host bits set"),
        ("source: []", "this is empty"),
        ("protocol: tcp, established", "this is empty"),
        ("protocol: tcp, established: ", "this is empty"),
        ("protocol: tcp, established: null", "this is empty"),
        ("fragment", "this is empty"),
        ("fragment: ~", "this is empty"),
        ("dscp: 64", "64 is not a DSCP value"),
    ] {
        let error = check(&rules(&["protocol: gre", rule]), b"").unwrap_err();
        assert!(error.starts_with("c:6: filters.edge.1.") && error.contains(cause), "{rule}: {error}");
    }
    let error = check(&rules(&["source: listed"]), b"10.0.0.0/8\r\n\r\n10.1\r\n").unwrap_err();
    assert!(error.starts_with("c:2: prefix-sets.listed: list:3: \"10.1\" is not"), "{error}");
    assert!(
        check("  - {action: deny}\n".repeat(16_001).as_str(), b"").unwrap_err().contains("the limit of 16000 rules")
    );
}

#[test]
fn a_rule_that_an_earlier_one_hides_gets_a_warning() {
    let lines = [
        "protocol: [tcp, udp], source: listed, destination-port: 1-1023",
        "protocol: tcp, source: 10.1.0.0/16, destination-port: [ssh, https], established: true",
        "protocol: tcp, source: 10.0.0.0/7, destination-port: ssh",
        "protocol: tcp, established: true",
        "protocol: tcp, tcp-flags: [syn, ack]",
        "protocol: tcp, tcp-flags: syn",
        "source: 10.0.0.0/8, destination: \"2001:db8::/32\"",
    ];
    let (_, warnings) =
        check(&rules(&lines), "\u{feff}10.0.0.0/9 ; one half\r\n# the other\r\n10.128.0.0/9".as_bytes()).unwrap();
    let starts = [
        "c:6: filters.edge, rule 2: this rule is never reached: the one on line 5",
        "c:9: filters.edge, rule 5: this rule is never reached: the one on line 8",
        "c:11: filters.edge, rule 7: no packet matches",
        "c:4: filters.edge: this filter denies every packet",
    ];
    assert!(
        warnings.len() == 4 && warnings.iter().zip(starts).all(|(it, start)| it.starts_with(start)),
        "{warnings:#?}"
    );
}

#[test]
fn a_filter_that_only_denies_gets_a_warning_unless_it_says_that_it_denies_all() {
    let warnings = |last: &str| check(&(rules(&["source: 192.0.2.1"]) + last), b"").unwrap().1;
    assert!(warnings("").concat().contains("end it with `{action: permit}`"));
    assert_eq!([warnings("  - {action: deny}"), warnings("  - {action: permit, protocol: tcp}")].concat(), [""; 0]);
}

#[test]
fn a_million_prefixes_are_one_rule_and_rules_that_would_multiply_them_are_refused() {
    let list = String::from_iter((0..1_000_000).map(|number| format!("{}\n", std::net::Ipv4Addr::from(number * 4000))));
    let (config, _) = check(&rules(&["source: listed"]), list.as_bytes()).unwrap();
    let keys = [0, 1, 3_999_995_999, 3_999_996_000, 4_000_000_000]
        .map(|source| Key::new(false, [source, 0], 47, 0, Fragment::Whole, &[]).unwrap());
    let mut found = [9; 5];
    Filters::compile(&config, &Filters::default()).unwrap().0["edge"].classify(&keys, &mut found);
    assert_eq!(found, [0, 1, 1, 0, 1]);

    let many = String::from_iter((0..200).map(|last| rules(&[&format!("source: [listed, 255.0.0.{last}]")])));
    assert!(
        check(&many, list.as_bytes())
            .unwrap_err()
            .starts_with("c:4: filters.edge: with this filter the tables would pass the limit")
    );
}
