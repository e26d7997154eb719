//! Receiving BFD without holding its port, which a BGP daemon on this machine may need. `ebpf/programs/bfd.bpf.c` is the program.

use super::datagram::DatagramSocket;
use crate::net::{Family, IfIndex, octets};
use anyhow::{Context, Result};
use libbpf_rs::{Link, MapCore, MapFlags, MapHandle, ObjectBuilder};
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::os::fd::AsRawFd;

const OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/bfd.o"));

/// It goes with the process.
pub struct Steering {
    _link: Link,
    neighbors: MapHandle,
    sockets: MapHandle,
    listed: BTreeSet<Vec<u8>>,
    vrf: Option<IfIndex>,
}

fn key(interface: IfIndex, address: IpAddr) -> Vec<u8> {
    let mut key = [interface.0, address.is_ipv6().into()].map(u32::to_ne_bytes).concat();
    key.extend(octets(address).iter());
    key.resize(24, 0);
    key
}

impl Steering {
    pub fn attach(vrf: Option<IfIndex>) -> Result<Self> {
        let object = ObjectBuilder::default().open_memory(OBJECT)?.load()?;
        let map = |name: &str| {
            let found = object.maps().find(|map| map.name() == name).context("the BPF object lacks a map")?;
            anyhow::Ok(MapHandle::try_from(&found)?)
        };
        let namespace = std::fs::File::open("/proc/thread-self/ns/net")?;
        let program = object.progs_mut().next().context("the BPF object is empty")?;
        let link = program.attach_netns(namespace.as_raw_fd())?;
        Ok(Self { _link: link, neighbors: map("neighbors")?, sockets: map("sockets")?, listed: BTreeSet::new(), vrf })
    }

    /// Opens the socket that gets the neighbors' packets of a family.
    pub fn listener(&self, family: Family) -> Result<DatagramSocket> {
        let socket = DatagramSocket::udp(family, self.vrf, 0, false)?;
        let (place, descriptor) = (u32::from(family == Family::Ipv6), socket.as_raw_fd() as u64);
        self.sockets.update(&place.to_ne_bytes(), &descriptor.to_ne_bytes(), MapFlags::ANY)?;
        Ok(socket)
    }

    /// Each has its interface, its address, and whether it is alone there and may so send from any.
    pub fn set_neighbors(&mut self, neighbors: impl Iterator<Item = (IfIndex, IpAddr, bool)>) -> Result<()> {
        let mut wanted = BTreeSet::new();
        for (interface, address, is_alone) in neighbors {
            wanted.insert(key(interface, if is_alone { Family::of(address).unspecified() } else { address }));
            // To a socket's lookup, a packet in a VRF comes from the VRF's own device.
            wanted.extend(self.vrf.map(|vrf| key(vrf, address)));
        }
        let old = std::mem::replace(&mut self.listed, wanted);
        self.listed.difference(&old).try_for_each(|key| self.neighbors.update(key, &[1], MapFlags::ANY))?;
        Ok(old.difference(&self.listed).try_for_each(|key| self.neighbors.delete(key))?)
    }
}
