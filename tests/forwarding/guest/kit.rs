//! The command that compares crowfly with Linux on a machine's NICs.

use crate::cables::Cable;
use crate::support::{Namespace, PROGRAM, Veth, output_of};
use anyhow::{Result, ensure};

in_the_guest! {
    long_one_command_compares_crowfly_with_linux_and_gives_the_nics_back: compare();
}

fn compare() -> Result<()> {
    let machine = Namespace::new("machine")?;
    // The guest keeps its modules where the usual `modprobe` does not look.
    machine.sh("/run/modprobe pktgen")?;
    for number in 0..2 {
        Cable::Igb(number).connect(Veth::default(), &machine, &format!("port{number}"), &machine)?;
        machine.ip(&format!("link set eth0 down\nlink set eth0 name tester{number}"))?;
    }
    let compare = || {
        let mut command = machine.command("python3");
        command.args(["-B", "bench/nics/compare.py", "--crowfly", PROGRAM]).current_dir(env!("CARGO_MANIFEST_DIR"));
        let options = "--ports port0 port1 --pktgen tester0 tester1 --routes 256 --seconds 1 --precision 30 --loss 10";
        output_of(command.args(options.split(' ')))
    };
    machine.address("tester1", "192.0.2.1/24")?;
    let refusal = format!("{:#}", compare().err().unwrap_or(anyhow::anyhow!("none")));
    ensure!(refusal.contains("tester1 is in use, as it has an address"), "the refusal is {refusal}");
    machine.ip("address flush dev tester1")?;

    let report = compare()?;
    // Past the test harness, so that the console shows it.
    std::io::Write::write_all(&mut std::io::stderr(), report.as_bytes())?;
    let kernel = std::fs::read_to_string("/proc/sys/kernel/osrelease")?;
    ensure!(report.contains(kernel.trim()) && report.matches("driver igb").count() == 3, "it lacks a fact:\n{report}");
    let rows = Vec::from_iter(report.lines().filter(|line| line.starts_with("IPv")));
    let is_measured = |row: &&str| row.contains("engine af_xdp, native, zero-copy") && !row.contains(" 0 ");
    ensure!(rows.len() == 4 && rows.iter().all(is_measured), "a case was not measured:\n{report}");
    machine.ip("link show port0\nlink show port1\nlink show tester0\nlink show tester1").map(drop)
}
