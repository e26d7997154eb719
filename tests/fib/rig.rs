//! A FIB compiler with four ports, and tables to fill it with. The benchmarks use it too.

use crowfly::internals::fib::{Action, Compiler, Entry, Fib, Interface, Neighbor};
use crowfly::internals::net::{IfIndex, MacAddr, NextHop, Path, Route, RouteType, Target};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use std::io::Read;
use std::net::Ipv4Addr;
use std::sync::Arc;

pub const GATEWAYS: u8 = 64;
pub const MTU: u16 = 1500;

/// Gateway `n` is on port `n % 4`, and its MAC address ends in `n`.
pub fn gateway(number: u8) -> NextHop {
    NextHop::new(IfIndex(u32::from(number % 4) + 1), Some(Ipv4Addr::new(192, 0, 2, number).into()))
}

/// The gateway that an entry sends to.
pub fn gateway_of(entry: &Entry) -> Option<u8> {
    (entry.action() == Action::Forward).then_some(entry.macs[5])
}

pub fn to(target: Target) -> Route {
    Route::new(RouteType::Static, Path::new(target, 0))
}

pub fn via(number: u8) -> Route {
    to(Target::Forward(gateway(number).into()))
}

pub fn compiler(seed: u64) -> Compiler {
    let mut compiler = Compiler::new(seed);
    let port = |slot: u8| Interface { number: slot.into(), mac: MacAddr([2, 0, 0, 0, 1, slot]), mtu: MTU, limit: MTU };
    compiler.set_interfaces((0..4).map(|slot| (gateway(slot).interface, port(slot))));
    for number in 0..GATEWAYS {
        let (hop, mac) = (gateway(number), MacAddr([2, 0, 0, 0, 0, number]));
        compiler.set_neighbor(hop.interface, hop.via.unwrap(), Some(Neighbor { mac, stale: false }));
    }
    compiler
}

pub fn settle(compiler: &mut Compiler) -> Arc<Fib> {
    while compiler.commit().is_some() {}
    compiler.published().load_full()
}

/// Each prefix with a gateway of its own choosing, so that neighboring ones seldom merge.
pub type Table<Prefix = Ipv4Net> = Vec<(Prefix, u8)>;

pub fn with_gateways<Prefix>(prefixes: impl IntoIterator<Item = Prefix>) -> Table<Prefix> {
    let mut random = fastrand::Rng::with_seed(1);
    prefixes.into_iter().map(|prefix| (prefix, random.u8(..GATEWAYS))).collect()
}

pub fn filled(mut compiler: Compiler, table: &Table<impl Into<IpNet> + Copy>, route: impl Fn(u8) -> Route) -> Compiler {
    let routes = Vec::from_iter((0..GATEWAYS).map(route));
    table.iter().for_each(|(prefix, number)| compiler.set_route(*prefix, Some(&routes[usize::from(*number)])));
    settle(&mut compiler);
    compiler
}

/// `None` without `CROWFLY_TEST_DATA`. These addresses are for lookups in memory, and never for packets.
pub fn internet_table() -> Option<Table> {
    read_table("ipv4")
}

pub fn ipv6_internet_table() -> Option<Table<Ipv6Net>> {
    read_table("ipv6")
}

fn read_table<Prefix: std::str::FromStr<Err: std::fmt::Debug>>(family: &str) -> Option<Table<Prefix>> {
    let path =
        std::path::Path::new(&std::env::var_os("CROWFLY_TEST_DATA")?).join(format!("tables/{family}-prefixes.txt.gz"));
    let mut text = String::new();
    flate2::read::GzDecoder::new(std::fs::File::open(path).ok()?).read_to_string(&mut text).unwrap();
    Some(with_gateways(text.lines().map(|line| line.parse().unwrap())))
}

pub fn address_in(prefix: Ipv4Net, random: &mut fastrand::Rng) -> u32 {
    random.u32(prefix.network().to_bits()..=prefix.broadcast().to_bits())
}

pub fn ipv6_address_in(prefix: Ipv6Net, random: &mut fastrand::Rng) -> [u8; 16] {
    random.u128(prefix.network().to_bits()..=prefix.broadcast().to_bits()).to_be_bytes()
}
