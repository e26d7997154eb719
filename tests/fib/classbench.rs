//! The rule sets and traces of ClassBench, for lookups in memory. The benchmarks use them too.

use crowfly::internals::config::{Config, yaml};
use crowfly::internals::filter::{Filter, Filters, Fragment, Key};
use serde_json::{Value, json};
use std::io::Read;
use std::sync::Arc;

/// Such as `acl1_1k.rules`. `None` without `CROWFLY_TEST_DATA`.
pub fn text(name: &str) -> Option<String> {
    let path = std::path::Path::new(&std::env::var_os("CROWFLY_TEST_DATA")?).join(format!("acl/{name}.gz"));
    let mut text = String::new();
    flate2::read::GzDecoder::new(std::fs::File::open(path).ok()?).read_to_string(&mut text).unwrap();
    Some(text)
}

pub fn compiled(filters: &Value) -> Filters {
    let node = yaml::parse(&json!({"interfaces": {"eth0": {}}, "filters": filters}).to_string()).unwrap();
    Filters::compile(&Config::from_node(&node, &|_| unreachable!()).unwrap(), &Filters::default()).unwrap()
}

pub fn filter(rules: &str) -> Arc<Filter> {
    let rule = |line: &str| {
        let words = Vec::from_iter(line[1..].split_whitespace());
        let mut rule = json!({"action": "permit", "source": words[0], "destination": words[1]});
        for (key, at) in [("source-port", 2), ("destination-port", 5)] {
            if (words[at], words[at + 2]) != ("0", "65535") {
                rule[key] = json!(format!("{}-{}", words[at], words[at + 2]));
                rule["protocol"] = json!(["tcp", "udp"]);
            }
        }
        if let Some(protocol) = words[8].strip_suffix("/0xFF") {
            rule["protocol"] = json!(u8::from_str_radix(&protocol[2..], 16).unwrap());
        }
        rule
    };
    compiled(&json!({"set": Vec::from_iter(rules.lines().map(rule))})).0["set"].clone()
}

/// Those of the six sets.
pub fn names() -> impl Iterator<Item = String> {
    ["1k", "10k"].into_iter().flat_map(|size| ["acl1", "fw1", "ipc1"].map(|kind| format!("{kind}_{size}")))
}

/// A line of a trace: the addresses, the protocol, a transport header, and the place of the packet's rule.
pub fn packet(line: &str) -> ([u32; 2], u8, Vec<u8>, u16) {
    let numbers = Vec::from_iter(line.split_whitespace().map(|word| word.parse::<u32>().unwrap()));
    let header = [&(numbers[2] << 16 | numbers[3]).to_be_bytes()[..], &[0; 16]].concat();
    ([numbers[0], numbers[1]], numbers[4] as u8, header, numbers[5] as u16 - 1)
}

/// Each packet, and the place of its rule.
pub fn trace(text: &str) -> (Vec<Key>, Vec<u16>) {
    let key = |line: &str| {
        let (addresses, protocol, header, rule) = packet(line);
        (Key::new(false, addresses.map(u128::from), protocol, 0, Fragment::Whole, &header).unwrap(), rule)
    };
    text.lines().map(key).unzip()
}
