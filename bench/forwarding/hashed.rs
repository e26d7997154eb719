//! Loads `hashed.c` with the network's IPv6 routes.

use super::network::{EGRESS, INGRESS, Network, in_ipv6};
use super::traffic::{Sender, XdpProgram};
use anyhow::Result;
use crowfly::internals::fib::Compiler;
use crowfly::internals::net::{Family, IfIndex, NextHop, Path, Route, RouteType, Target};
use std::sync::atomic::Ordering::Relaxed;

const GROUPS: usize = 32;

pub fn start(network: &Network) -> Result<XdpProgram> {
    let mut compiler = Compiler::new(1);
    for (prefix, gateway) in &network.routes {
        let target = Target::Forward(NextHop::new(IfIndex(*gateway as u32), None).into());
        compiler.set_route(in_ipv6(*prefix), Some(&Route::new(RouteType::Static, Path::new(target, 0))));
    }
    while compiler.commit().is_some() {}
    let fib = compiler.published().load_full();
    let (index, words) = (&fib.ipv6.index, compiler.bytes(Family::Ipv6).next_multiple_of(512) / size_of::<u64>());
    let more = Vec::from_iter(fib.ipv6.words.0[..words].iter().map(|slot| slot.load(Relaxed) as u8));
    let sizes = [("GROUPS", GROUPS), ("LINES", index.lines.len()), ("BUCKETS", index.seeds.len()), ("WORDS", words)];
    let sizes = sizes.map(|(name, value)| format!("#define {name} {value}\n")).concat();
    let source = format!("{sizes}#define SECRET {}ull\n{}", index.secret, include_str!("hashed.c"));
    network.router.enter(|| {
        let (mut program, egress) = (XdpProgram::load(&source)?, Sender::open(EGRESS)?);
        let gateways = [&network.gateway_mac[..], &egress.mac, &egress.index.to_ne_bytes()].concat().repeat(GROUPS);
        let parts = [&gateways[..], bytemuck::cast_slice(&index.seeds), bytemuck::cast_slice(&index.lines), &more];
        program.write("table", 0, &parts.concat())?;
        program.attach(INGRESS).map(|()| program)
    })
}
