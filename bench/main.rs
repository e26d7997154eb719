//! The benchmarks. Arguments name the suites to run; without any, all run.

mod forwarding;
mod recovery;
mod report;
mod spf;
#[path = "../tests/support/mod.rs"]
mod support;

use report::Report;

type Suite = fn(&mut Report) -> anyhow::Result<()>;

const SUITES: &[(&str, Suite)] = &[
    ("forwarding", forwarding::run),
    ("spf", spf::run),
    ("recovery", recovery::run),
    ("million", recovery::run_million),
];

fn main() -> anyhow::Result<()> {
    let chosen: Vec<String> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    let mut report = Report::default();
    for (_, suite) in SUITES.iter().filter(|(name, _)| chosen.is_empty() || chosen.iter().any(|other| other == name)) {
        suite(&mut report)?;
    }
    println!("{}", report.markdown());
    Ok(())
}
