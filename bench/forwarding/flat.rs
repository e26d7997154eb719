//! Loads `flat.c` with the network's routes.

use super::network::{EGRESS, GATEWAYS, INGRESS, Network};
use super::traffic::{Sender, XdpProgram};
use anyhow::Result;

const BLOCKS: usize = 1 << 20;

/// Each entry of the table is one or two bytes wide.
pub fn start(network: &Network, entry_bytes: usize) -> Result<XdpProgram> {
    let mut blocks = vec![[0; 2]; BLOCKS];
    // A prefix comes before the longer ones inside it.
    for (prefix, gateway) in &network.routes {
        let [first, last] = [prefix.network(), prefix.broadcast()].map(|it| (it.to_bits() >> 8) as usize % BLOCKS);
        blocks[first..=last].fill([*gateway as u8, 0]);
    }
    let source = format!("#define ENTRY __u{}\n{}", 8 * entry_bytes, include_str!("flat.c"));
    let blocks = Vec::from_iter(blocks.iter().flat_map(|entry| &entry[..entry_bytes]).copied());
    network.router.enter(|| {
        let (mut program, egress) = (XdpProgram::load(&source)?, Sender::open(EGRESS)?);
        let gateway = [&network.gateway_mac[..], &egress.mac, &egress.index.to_ne_bytes()].concat();
        program.write("table", 0, &[gateway.repeat(GATEWAYS), blocks].concat())?;
        program.attach(INGRESS).map(|()| program)
    })
}
