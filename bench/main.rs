//! The benchmarks. Arguments name the suites to run; without any, all run.

mod chart;
pub mod forwarding;
mod kernel_routes;
mod loops;
mod memory;
mod million;
mod page;
mod queues;
mod recovery;
mod report;
mod sets;
mod spf;
#[path = "../tests/support/mod.rs"]
pub mod support;

use report::Report;

type Suite = fn(&mut Report) -> anyhow::Result<()>;

const SUITES: &[(&str, Suite)] = &[
    ("forwarding", forwarding::run),
    ("lookup", memory::lookup::run),
    ("pipeline", memory::pipeline::run),
    ("vlans", memory::vlans::run),
    ("filters", forwarding::filters::run),
    ("firewall", forwarding::firewall::run),
    ("rules", forwarding::layers::run_rules),
    ("bridge", forwarding::layers::run_bridge),
    ("vxlan", forwarding::layers::run_vxlan),
    ("ipsec", forwarding::layers::run_ipsec),
    ("watching", forwarding::watching::run),
    ("policers", forwarding::policers::run),
    ("blocks", forwarding::blocks::run),
    ("classify", memory::filters::run),
    ("program", memory::program::run),
    ("sets", sets::run),
    ("publish", memory::publish::run),
    ("hosts", memory::hosts::run),
    ("policies", memory::policies::run),
    ("queues", queues::run),
    ("spf", spf::run),
    ("recovery", recovery::run),
    ("worst-failover", recovery::run_worst),
    ("busy-failover", recovery::run_busy),
    ("watched-failover", recovery::run_watched),
    ("small-router", recovery::run_small),
    ("loops", loops::run),
    ("million", million::run),
    ("kernel-failover", recovery::run_kernel_failover),
    ("kernel-routes", kernel_routes::run),
    ("ipv6-forwarding", forwarding::ipv6::run),
    ("ipv6-lookup", memory::ipv6::run),
    ("ipv6-recovery", recovery::run_ipv6),
];

/// Beside the build's other products.
fn write_files(report: &Report) -> anyhow::Result<()> {
    let folder = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("bench");
    std::fs::create_dir_all(&folder)?;
    std::fs::write(folder.join("results.md"), report.markdown())?;
    std::fs::write(folder.join("results.json"), serde_json::to_string_pretty(report)?)?;
    std::fs::write(folder.join("results.svg"), chart::svg(report))?;
    println!("{}\nThe table, JSON and a chart are in {}", report.markdown(), folder.display());
    Ok(())
}

fn main() -> anyhow::Result<()> {
    let chosen: Vec<String> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    if chosen == [memory::pipeline::UNDER_CALLGRIND] {
        return memory::pipeline::run_counted();
    }
    if let [argument, place] = &chosen[..]
        && argument == memory::independent::ARGUMENT
    {
        return memory::independent::serve(place.parse()?);
    }
    let names: Vec<&str> = SUITES.iter().map(|(name, _)| *name).collect();
    for name in &chosen {
        anyhow::ensure!(names.contains(&name.as_str()), "there is no suite {name:?}: choose from {}", names.join(", "));
    }
    let (mut report, mut failed) = (Report::default(), Vec::new());
    for (name, suite) in SUITES.iter().filter(|(name, _)| chosen.is_empty() || chosen.iter().any(|other| other == name))
    {
        if let Err(error) = suite(&mut report) {
            report.note(format!("The suite `{name}` failed: {error:#}"));
            failed.push(*name);
        }
    }
    write_files(&report)?;
    anyhow::ensure!(failed.is_empty(), "these suites failed: {}", failed.join(", "));
    Ok(())
}
