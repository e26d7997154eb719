//! sFlow, as tshark and a real collector read it, and `top --flows`.

use super::{Engine, Path, Rig, on_every_path};
use crate::support::{Process, Signal, output_of, scratch_folder, wait_for, wait_until};
use anyhow::{Result, ensure};
use serde_json::{Value, json};
use std::net::UdpSocket;
use std::process::Command;

on_every_path!(
    a_collector_has_the_totals_and_the_way_of_what_was_sent,
    top_names_the_heaviest_flows_without_any_setting
);

fn rules() -> Value {
    json!([{"action": "deny", "protocol": "udp", "destination-port": 23}, {"action": "permit"}])
}

/// The fields of each datagram, as tshark decodes them.
fn decoded(datagrams: &[Vec<u8>], fields: &[&str]) -> Result<String> {
    let folder = scratch_folder()?;
    let dump = |datagram: &Vec<u8>| {
        format!("0 {}\n", Vec::from_iter(datagram.iter().map(|byte| format!("{byte:02x}"))).join(" "))
    };
    std::fs::write(folder.path().join("dump"), String::from_iter(datagrams.iter().map(dump)))?;
    let script = format!(
        "text2pcap -q -u 6343,6343 dump file && tshark -r file -Y '!_ws.malformed' -T fields -e {} 2>/dev/null",
        fields.join(" -e ")
    );
    output_of(Command::new("sh").args(["-c", &script]).current_dir(folder.path()))
}

fn a_collector_has_the_totals_and_the_way_of_what_was_sent(path: Path) -> Result<()> {
    // The last two never answer: one is a host that nobody has, and one a closed port.
    let collectors = ["127.0.0.1", "127.0.0.1:6344", "10.0.2.99", "127.0.0.1:6345"];
    let rig = Rig::new(path, rules(), json!({}))?;
    let (namespace, folder) = (&rig.network.router, scratch_folder()?);
    let (settings, totals) = (folder.path().join("conf"), folder.path().join("totals"));
    std::fs::write(
        &settings,
        format!(
            "sfacctd_ip: 127.0.0.1\nsfacctd_renormalize: true\nuse_ip_next_hop: true\nplugins: print\nprint_output: csv\nprint_refresh_time: 1\n\
         print_output_file: {}\nprint_output_file_append: true\naggregate: src_host, dst_port, in_iface, out_iface, peer_dst_ip, dst_mask\n",
            totals.display()
        ),
    )?;
    let mut collector = Process::spawn(namespace.command("sfacctd").arg("-f").arg(&settings))?;
    collector.print_log_as("sfacctd");
    wait_until("the collector", || Ok(namespace.sh("ss -Hlun")?.contains(":6343")))?;
    let socket = namespace.enter(|| Ok(UdpSocket::bind("127.0.0.1:6344")?))?;
    socket.set_nonblocking(true)?;
    rig.reload(rules(), json!({"sflow": {"collectors": collectors, "sampling": 1, "polling-interval": 1}}))?;
    let mut datagrams = Vec::new();
    let mut receive = || {
        let mut buffer = [0; 2000];
        datagrams.extend(std::iter::from_fn(|| socket.recv(&mut buffer).ok().map(|length| buffer[..length].to_vec())));
        datagrams.clone()
    };
    wait_until("the first counters", || Ok(!receive().is_empty()))?;
    rig.send(
        &[vec![rig.frame(1, 80, 1514); 50], vec![rig.frame(2, 81, 100); 30], vec![rig.frame(3, 23, 60); 10]].concat(),
    )?;

    let index = |name: &str| namespace.sh(&format!("cat /sys/class/net/{name}/ifindex")).map(|it| it.trim().to_owned());
    let (ingress, egress) = (index("p0")?, index("p1")?);
    let outcome = wait_for("the collector's totals", || {
        let text = std::fs::read_to_string(&totals)?;
        let rows = Vec::from_iter(text.lines().map(|line| Vec::from_iter(line.split(','))));
        let column = |name| rows[0].iter().position(|it| *it == name).expect(name);
        for (source, packets, length) in [("241.0.0.1", 50, 1514), ("241.0.0.2", 30, 100)] {
            let own = Vec::from_iter(rows.iter().filter(|row| row.get(column("SRC_IP")) == Some(&source)));
            let sum = |name| own.iter().filter_map(|row| row.get(column(name))?.parse::<u64>().ok()).sum::<u64>();
            // sFlow counts the FCS.
            ensure!([sum("PACKETS"), sum("BYTES")] == [packets, packets * (length + 4)], "{text}");
            let way = ["IN_IFACE", "OUT_IFACE", "PEER_DST_IP", "DST_MASK"].map(|name| own[0][column(name)]);
            ensure!(way == [&*ingress, &*egress, "10.0.1.2", "8"], "{text}");
        }
        Ok(())
    });
    collector.signal(Signal::SIGINT).and_then(|()| collector.wait()).and(outcome)?;

    let bytes = (50 * 1514 + 30 * 100 + 10 * 60).to_string();
    wait_for("the counters", || {
        let (datagrams, fields) =
            (receive(), ["sflow_245.agent", "sflow_245.ifinoct", "sflow.flow_sample.output_interface"]);
        let text = decoded(&datagrams, &fields)?;
        ensure!(
            text.lines().count() == datagrams.len() && text.lines().all(|line| line.starts_with("10.255.0.1\t")),
            "{text}"
        );
        ensure!(text.split([',', '\t']).any(|word| word == bytes), "no interface has {bytes} bytes: {text}");
        // The kernel is sampled before its copy of the filter.
        ensure!(text.matches("0x40000102").count() == if matches!(path, Path::Engine(_)) { 10 } else { 0 }, "{text}");
        Ok(())
    })
}

fn top_names_the_heaviest_flows_without_any_setting(path: Path) -> Result<()> {
    let rig = Rig::new(path, rules(), json!({}))?;
    let frames = Vec::from_iter(
        (0..100).map(|place| if place % 2 == 0 { rig.frame(7, 443, 1514) } else { rig.frame(100 + place, 53, 80) }),
    );
    let top =
        Process::spawn(&mut rig.router.command("top --flows --interface p0 --rows 1 --interval 0.3 --count 600"))?;
    wait_for("the heaviest flow", || {
        rig.send(&frames)?;
        let (log, heads) = (top.log(), ["241.0.0.7 ", "242.0.0.1 ", "udp 4000 ", "udp 443 "]);
        ensure!(heads.iter().all(|head| log.lines().any(|line| line.starts_with(head))), "{log}");
        Ok(())
    })?;
    drop(top);
    wait_until("the sampling to end", || Ok(!rig.network.router.read("/proc/net/packet")?.contains(" 0800 ")))?;
    let refusal = rig.router.ask("top --flows --interface p9 --count 1 --interval 0.1").expect_err("there is no p9");
    ensure!(format!("{refusal:#}").contains("there is no interface \"p9\""), "{refusal:#}");
    Ok(())
}
