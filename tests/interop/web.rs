//! `crowfly web` on the demo's lab, in Chromium, and names beside other routers.

use crate::labs::{lab_command, shipped, unique};
use crate::support::network::{Kind, Network, P2P};
use crate::support::{PROGRAM, Process, Signal, output_of, page_address, wait_for, wait_until};
use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use std::io::{Read, Write};
use std::process::Command;

#[test]
fn the_page_shows_the_lab_and_follows_it_to_the_routers_end() -> Result<()> {
    let name = unique("web");
    let mut lab =
        Process::spawn(lab_command(&name).arg("--").arg(shipped("web.sh")).args(["--listen", "127.0.0.1:0"]))?;
    lab.print_log_as("lab");
    let (address, namespace) = (page_address(&lab)?, format!("{name}-r1"));
    let router = output_of(Command::new("ip").args(["netns", "pids", &namespace]))?;
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/web/test/lab.js");
    let outcome =
        output_of(Command::new("node").args([script, &format!("http://{address}/"), &namespace, router.trim()]));
    lab.signal(Signal::SIGTERM).and_then(|()| lab.wait())?;
    outcome.map(|said| print!("{said}"))?;
    wait_until("the server to end with the lab", || Ok(std::net::TcpStream::connect(&address).is_err()))
}

#[test]
fn the_server_only_reads_answers_only_its_own_names_and_shows_no_secret() -> Result<()> {
    let mut network = Network::line(&[Kind::Crowfly, Kind::Bird, Kind::Crowfly, Kind::Frr], &[P2P; 3])?;
    let keys = json!({"keys": [{"id": 1, "algorithm": "md5", "secret": "hush-hush"}]});
    network[1].extra = json!({"hostname": "near", "interfaces": {"absent": {"ospf": {"authentication": keys}}}});
    network[3].extra = json!({"hostname": "<far>"});
    network.converge()?;
    let mut command = Command::new(PROGRAM);
    let web = Process::spawn(
        command.args(["web", "--listen", "0", "--host", "Router.example", "--socket"]).arg(network.crowfly(1).socket()),
    )?;
    let address = page_address(&web)?;
    let ask = |request: &str, headers: &str| {
        let (mut stream, mut answer) = (std::net::TcpStream::connect(&address)?, String::new());
        stream.write_all(format!("{request} HTTP/1.1\r\n{headers}Connection: close\r\n\r\n").as_bytes())?;
        stream.read_to_string(&mut answer)?;
        anyhow::Ok(answer)
    };
    let (own, _idle) =
        ("Host: localhost:9490\r\n", Vec::from_iter((0..200).map(|_| std::net::TcpStream::connect(&address))));
    for (request, headers, status) in [
        ("GET /", "Host: router.EXAMPLE\r\n", 200),
        ("GET /", "Host: [::1]:80\r\n", 200),
        ("GET /", "", 403),
        ("GET /api/state", "Host: evil.example\r\n", 403),
        ("GET /api/state", "Host: localhost.evil.example\r\n", 403),
        ("GET /api/state", "Host: 203.0.113.9\r\n", 403),
        ("GET /api/what-if?router=1.1.1.1", "Host: localhost\r\nSec-Fetch-Site: cross-site\r\n", 403),
        ("POST /api/state", own, 405),
        ("GET /../Cargo.toml", own, 404),
        ("GET /api/what-if?router=%00", own, 400),
        ("GET /api/history?seconds=0", own, 200),
        ("GET /api/history?seconds=18446744073709551615", own, 200),
    ] {
        let answer = ask(request, headers)?;
        ensure!(answer.starts_with(&format!("HTTP/1.1 {status}")), "{request} with {headers}: {answer}");
    }
    wait_for("the names, across BIRD", || {
        let (state, maps) = (ask("GET /api/state", own)?, ask("GET /api/maps", own)?);
        assert!(!state.contains("hush") && !maps.contains("hush"));
        let maps: Value = serde_json::from_str(maps.split_once("\r\n\r\n").context("no body")?.1)?;
        let names = Vec::from_iter(
            maps[0]["nodes"].as_object().context("no map")?.values().filter_map(|node| node["name"].as_str()),
        );
        ensure!(names == ["near", "<far>"] && state.contains("Create the interface"), "{maps} {state}");
        Ok(())
    })
}
