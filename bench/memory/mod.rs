//! The FIB and the pipeline in memory, with no device in the way.

#[path = "../../tests/fib/classbench.rs"]
mod classbench;
pub mod filters;
mod gather;
pub mod hosts;
pub mod independent;
pub mod ipv6;
pub mod lookup;
pub mod pipeline;
pub mod policies;
pub mod program;
pub mod publish;
#[expect(dead_code, reason = "shared with the tests")]
#[path = "../../tests/fib/rig.rs"]
mod rig;
#[path = "../../tests/fib/trunk.rs"]
mod trunk;
pub mod vlans;

use crowfly::internals::dataplane::umem::prefer_huge_pages;
use crowfly::internals::fib::Compiler;
use crowfly::internals::host::cpus;
use crowfly::internals::net::Route;
use ipnet::Ipv4Net;
use rig::Table;
use std::collections::BTreeSet;

/// How many prefixes of the Internet table have each length, from /8 on.
const LENGTHS: [usize; 25] = [
    16, 13, 38, 103, 299, 581, 1203, 2100, 13_490, 8235, 13_798, 24_870, 42_611, 50_750, 108_623, 96_510, 537_698, 20,
    3, 11, 18, 17, 3, 3, 886,
];
/// The /16s of the Internet table that have longer prefixes in them.
const SPLIT: usize = 25_398;
const INTERNET: usize = 901_899;

/// About `count` prefixes with the lengths of the Internet table, clustered as much.
fn generated(count: usize) -> Table {
    let (mut random, mut prefixes) = (fastrand::Rng::with_seed(1), BTreeSet::new());
    let mut blocks: Vec<u32> = (0x0100..0xe000).filter(|block| block >> 8 != 127).collect();
    random.shuffle(&mut blocks);
    for (length, share) in (8..).zip(LENGTHS) {
        let wanted = prefixes.len() + share * count / INTERNET;
        while prefixes.len() < wanted {
            let block = blocks[random.usize(..if length > 16 { SPLIT } else { blocks.len() })];
            prefixes.insert(Ipv4Net::new_assert((block << 16 | random.u32(..1 << 16)).into(), length).trunc());
        }
    }
    rig::with_gateways(prefixes)
}

fn internet(report: &mut crate::report::Report) -> Table {
    rig::internet_table().unwrap_or_else(|| {
        report.note("Without CROWFLY_TEST_DATA, the table is generated with the prefix lengths of the Internet table.");
        generated(INTERNET)
    })
}

/// With its pool on huge pages, as the router has it.
fn compiled(table: &Table<impl Into<ipnet::IpNet> + Copy>, route: impl Fn(u8) -> Route) -> Compiler {
    let compiler = rig::compiler(1);
    prefer_huge_pages(&*compiler.published().load().trie.pools.middles);
    prefer_huge_pages(&*compiler.published().load().ipv6.words.0);
    rig::filled(compiler, table, route)
}

/// Runs `work` on a thread that is pinned to the allowed CPU at `place`, counted from the last.
fn on_cpu<'scope, T: Send + 'scope>(
    scope: &'scope std::thread::Scope<'scope, '_>,
    place: usize,
    work: impl FnOnce() -> T + Send + 'scope,
) -> std::thread::ScopedJoinHandle<'scope, T> {
    let cpu = cpus::allowed().into_iter().rev().cycle().nth(place).unwrap_or(0);
    scope.spawn(move || {
        cpus::run_on(&[cpu]).expect("the CPU is allowed");
        work()
    })
}

fn pinned<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| on_cpu(scope, 0, work).join().expect("the measurement ends"))
}
