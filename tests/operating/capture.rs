//! Captures of both engines, as tshark and tcpdump read them.

use crate::support::network::Network;
use crate::support::{Process, Signal, output_of, scratch_folder, tcp_transfer, wait_until};
use crate::{beside_bird, pings};
use anyhow::Result;
use serde_json::json;
use std::process::{Command, Stdio};

/// Captures six packets while traffic of every fate passes, and returns a line of tshark's for each.
fn capture(network: &Network, filter: &str) -> Result<Vec<String>> {
    let folder = scratch_folder()?;
    let file = folder.path().join("capture.pcapng");
    let mut capturing =
        Process::spawn(network.crowfly(1).command(&format!("capture --count 6 {filter}")).arg("-w").arg(&file))?;
    capturing.print_log_as("capture");
    wait_until("six packets", || {
        pings(network, 2)?;
        // To a blackhole, and with a TTL that expires.
        network
            .host(1)
            .sh("ping -n -q -c 3 -i 0.01 -W 0.01 10.9.0.1 || ping -n -q -c 3 -i 0.01 -W 0.01 -t 1 10.1.2.2 || true")?;
        Ok(capturing.ended().is_some())
    })?;
    assert!(capturing.wait()?.success());
    let fields = ["frame.interface_name", "ip.dst", "ip.proto", "frame.comment"].map(|field| ["-e", field]);
    let mut tshark = Command::new("tshark");
    let lines = output_of(
        tshark.args(["-n", "-T", "fields", "-E", "separator=/s"]).args(fields.concat()).arg("-r").arg(&file),
    )?;
    Ok(lines.lines().map(str::to_owned).collect())
}

fn shows_each_verdict(engine: &str) -> Result<()> {
    let blackhole = json!([{"prefix": "10.9.0.0/24", "blackhole": true}]);
    let network = beside_bird(json!({"dataplane": {"engine": engine}, "static-routes": blackhole}))?;
    for (filter, start, verdict) in [
        ("--interface eth0 --protocol 1", "eth0 10.1.1.2 1 ", "forwarded"),
        ("--net 10.9.0.0/24", "lan0 10.9.0.1 1 ", "blackhole"),
        ("--verdict kernel --protocol 1", "lan0 10.1.2.2 1 ", "ttl_expired"),
        ("--verdict diverted", "eth0 224.0.0.5 89 ", "diverted"),
    ] {
        let packets = capture(&network, filter)?;
        assert_eq!(packets.len(), 6, "{filter}");
        assert!(packets.iter().all(|line| line.starts_with(start) && line.contains(verdict)), "{filter}: {packets:#?}");
    }
    Ok(())
}

fn outruns_a_stalled_reader(engine: &str) -> Result<()> {
    let network = beside_bird(json!({"dataplane": {"engine": engine}}))?;
    let folder = scratch_folder()?;
    let file = folder.path().join("capture.pcapng");
    let mut stalled = Process::spawn(network.crowfly(1).command("capture").arg("-w").arg(&file))?;
    wait_until("the capture", || pings(&network, 20).and_then(|()| Ok(file.metadata()?.len() > 2000)))?;
    stalled.signal(Signal::SIGSTOP)?;
    tcp_transfer(network.host(1), network.host(2), "10.1.2.2", 40 << 20)?;
    assert_eq!(network.crowfly(1).counters()?.ospf.adjacencies_lost, 0);
    Ok(())
}

crate::cases! {
    af_xdp_captures_show_each_verdict: shows_each_verdict("af_xdp");
    xdp_captures_show_each_verdict: shows_each_verdict("xdp");
    af_xdp_outruns_a_stalled_reader: outruns_a_stalled_reader("af_xdp");
    xdp_outruns_a_stalled_reader: outruns_a_stalled_reader("xdp");
}

#[test]
fn tcpdump_reads_a_capture_from_a_pipe() -> Result<()> {
    let network = beside_bird(serde_json::Value::Null)?;
    let mut capturing =
        network.crowfly(1).command("capture --count 4 --protocol 89 -w -").stdout(Stdio::piped()).spawn()?;
    let printed =
        output_of(Command::new("tcpdump").args(["-n", "-r", "-"]).stdin(capturing.stdout.take().expect("piped")));
    assert!(capturing.wait()?.success());
    assert_eq!(printed?.matches("OSPFv2").count(), 4);
    Ok(())
}
