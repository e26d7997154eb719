//! A network of routers, hosts and links, as `lab` and `simulate` read it. `docs/topologies.md` is the reference.

mod addresses;
mod dual_stack;
mod events;
mod file;
mod links;
mod maps;
mod model;
mod routers;
mod size;

#[cfg(feature = "internals")]
pub use dual_stack::add_twins;
pub use dual_stack::ipv6_twin;
pub use model::{Action, End, Event, Host, LOOPBACK, Link, NodeId, Router, Topology};

use crate::config::SecretReader;
use crate::config::yaml::{self, Error, KeyPath, Node};
use crate::host::store::files;
use std::net::IpAddr;
use std::path::Path;

impl Topology {
    /// Reads a topology file, Topology Zoo GraphML or a Rocketfuel map, whichever the file holds.
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        Self::load_with(path, false)
    }

    /// The same, as if the file said `dual-stack: true`.
    pub fn load_as_dual_stack(path: &Path) -> anyhow::Result<Self> {
        Self::load_with(path, true)
    }

    fn load_with(path: &Path, dual_stack: bool) -> anyhow::Result<Self> {
        let text = files::read_text(path)?;
        let absolute = std::path::absolute(path)?;
        let read = Self::read(&text, dual_stack, absolute.parent().unwrap_or(&absolute), &files::secrets_beside(path));
        read.map_err(|error| anyhow::anyhow!(error.in_file(path)))
    }

    /// Reads text that names no file of secrets.
    #[cfg(feature = "internals")]
    pub fn parse(text: &str) -> Result<Self, Error> {
        Self::read(text, false, Path::new(""), &|_| Err("there is no folder to read it from".to_owned()))
    }

    fn read(text: &str, dual_stack: bool, folder: &Path, secrets: SecretReader<'_>) -> Result<Self, Error> {
        Self::from_node(&maps::read(text).unwrap_or_else(|| yaml::parse(text))?, dual_stack, folder, secrets)
    }

    fn from_node(node: &Node, dual_stack: bool, folder: &Path, secrets: SecretReader<'_>) -> Result<Self, Error> {
        let mut file = file::File::read(node)?;
        file.dual_stack |= dual_stack;
        let mut pool = addresses::Pool::beside(&file);
        let ids = routers::ids(&file, &mut pool)?;
        let mut links = links::wire(&file, &mut pool)?;
        let routers = routers::configure(&file, &ids, &mut links, folder, secrets)?;
        let host = |(index, name): (usize, &String)| Host { name: name.clone(), gateway: gateway(&links, index) };
        let hosts = file.hosts.iter().enumerate().map(host).collect();
        let mut topology = Self { routers, hosts, links, events: Vec::new(), is_dual_stack: file.dual_stack };
        topology.events = events::resolve(&file.events, &topology, &KeyPath::root(node).at("events"))?;
        Ok(topology)
    }
}

fn gateway(links: &[Link], host: usize) -> Option<IpAddr> {
    let own = links.iter().filter(|link| link.ends.iter().any(|end| end.node == NodeId::Host(host)));
    let mut routers = own.flat_map(|link| &link.ends).filter(|end| matches!(end.node, NodeId::Router(_)));
    routers.find_map(|end| Some(end.address?.addr()))
}
