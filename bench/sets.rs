//! Adding one address to a set of a million, by a reload. That ends when both engines and nftables have it.

use crate::report::{Bound, Report};
use crate::support::{Namespace, crowfly, veth};
use anyhow::Result;
use std::io::Write;
use std::net::Ipv4Addr;
use std::time::Instant;

const ENTRIES: usize = 1_000_000;
const ROUNDS: usize = 9;

pub fn run(report: &mut Report) -> Result<()> {
    let (namespace, far_end) = (Namespace::new("router")?, Namespace::new("host")?);
    veth(&namespace, "p0", &far_end, "eth0")?;
    let (mut file, mut random) = (tempfile::NamedTempFile::new()?, fastrand::Rng::with_seed(1));
    let mut lines = std::iter::repeat_with(|| format!("{}\n", Ipv4Addr::from(random.u32(0xf000_0000..))));
    file.write_all(String::from_iter(lines.by_ref().take(1)).as_bytes())?;
    let config = format!(
        "interfaces: {{p0: {{filter: {{in: edge}}}}}}\nprefix-sets: {{blocked: [{{file: {}}}]}}\n\
         filters: {{edge: [{{action: deny, source: blocked}}, {{action: permit}}]}}",
        file.path().display()
    );
    let router = crowfly(&namespace, &config)?;
    let mut add = |count| {
        file.write_all(String::from_iter(lines.by_ref().take(count)).as_bytes())?;
        let started = Instant::now();
        router.reload(&config).map(|_| started.elapsed().as_secs_f64() * 1e3)
    };
    let (whole, one) = (add(ENTRIES)?, (0..ROUNDS).map(|_| add(1)).collect::<Result<Vec<_>>>()?);
    report.figure("A reload with a set of a million", "all of them are new", "ms", &[whole]);
    let one = report.figure("A reload with a set of a million", "one of them is new", "ms", &one);
    report.target("adding one entry to a set of a million, ms", one, Bound::AtMost(100.0));
    Ok(())
}
