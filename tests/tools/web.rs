//! The page's map of a large network, in Chromium. A thread answers in the place of a router.

use crate::harness::{crowfly, stdout};
use crowfly::internals::lab::{Process, wait_until};
use crowfly::internals::status::counters::Counters;
use crowfly::internals::status::request::{Reply, Request};
use crowfly::internals::status::{InterfaceView, Query};
use serde_json::{Value, json};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixListener;

/// A map in REPETITA's format has a line for each node, and one for each direction of a link.
fn picture(text: &str) -> Value {
    let lines = || text.lines().map(|line| Vec::from_iter(line.split(' '))).filter(|words| words[0] != "label");
    let nodes = lines().filter(|words| words.len() == 3).zip(0..).map(|(words, place)| {
        let (id, name) = (
            std::net::Ipv4Addr::from(0x0aff_0001 + place),
            if place == 1 { "<img src=x onerror=alert(1)>" } else { words[0] },
        );
        json!({"id": id, "name": name, "border": false, "boundary": false, "distance": place})
    });
    let numbers =
        lines().filter(|words| words.len() == 6).map(|words| [1, 2, 3].map(|at| words[at].parse::<u16>().unwrap()));
    let links = numbers.filter(|[from, to, _]| from < to).map(|[from, to, cost]| {
        json!({"from": from, "to": to, "area": "0.0.0.0", "cost": cost, "reverse_cost": cost, "designated": false, "virtual": false, "on_shortest_path": false})
    });
    json!({"root": "10.255.0.1", "areas": ["0.0.0.0"], "nodes": Vec::from_iter(nodes), "links": Vec::from_iter(links)})
}

#[test]
#[ignore = "needs CROWFLY_TEST_DATA"]
fn the_largest_rocketfuel_map_can_be_read_and_searched_and_its_names_stay_text() {
    let map = format!("{}/topologies/rf1239_real_hard.graph", std::env::var("CROWFLY_TEST_DATA").unwrap());
    let (picture, folder) = (picture(&std::fs::read_to_string(map).unwrap()), tempfile::tempdir().unwrap());
    let socket = folder.path().join("socket");
    let listener = UnixListener::bind(&socket).unwrap();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let item = match serde_json::from_str(&BufReader::new(&stream).lines().next().unwrap().unwrap()).unwrap() {
                Request::Counters => Some(json!(Counters::default())),
                Request::Query(Query::Interfaces(_)) => {
                    Some(json!(InterfaceView { area: "0".parse().ok(), ..Default::default() }))
                }
                Request::Query(Query::Topology(_)) => Some(picture.clone()),
                _ => None,
            };
            item.map(Reply::Item).into_iter().chain([Reply::End]).for_each(|reply| _ = stream.write_all(&reply.line()));
        }
    });
    let web = Process::spawn(crowfly().args(["web", "--listen", "0", "--socket"]).arg(socket)).unwrap();
    wait_until("the page", || Ok(web.log().ends_with("/\n"))).unwrap();
    let (log, script) = (web.log(), concat!(env!("CARGO_MANIFEST_DIR"), "/web/test/large.js"));
    stdout(std::process::Command::new("node").args([script, log.split_whitespace().last().unwrap()]).output().unwrap());
}
