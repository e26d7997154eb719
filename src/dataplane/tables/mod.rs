//! The tables that packets are forwarded by. `ebpf/tables` has a reader for each, under the same name.
//!
//! Each table has one writer, which cannot be cloned, and so belongs to one thread. Everybody else gets [`Tables`], which
//! only reads. `layouts` declares the memory for both languages.

pub mod blocks;
pub mod capture;
mod clocks;
pub mod counts;
pub mod detours;
pub mod filters;
pub mod firewall;
pub mod interfaces;
pub mod locals;
pub mod ports;
pub mod routes;
pub mod sockets;
pub mod stations;

use super::bpf::maps::{Mapped, Named};
use crate::fib::Fib;
use crate::forward::filtering::Filtering;
use crate::forward::{self, interfaces::Interfaces};
use crate::net::IfIndex;
use crate::plan::Features;
use anyhow::Result;
use arc_swap::ArcSwap;
use std::sync::Arc;

pub struct Tables {
    pub fib: Arc<ArcSwap<Fib>>,
    pub ports: Arc<ports::Ports>,
    pub interfaces: Arc<Mapped<Interfaces>>,
    pub filters: Arc<filters::Filters>,
    pub locals: Arc<locals::Locals>,
    pub detours: Arc<detours::Detours>,
    pub firewall: Arc<firewall::Firewall>,
    pub blocks: Arc<blocks::Blocks>,
    pub capture: Arc<capture::Capture>,
    pub counts: counts::CountPages,
    routes: Arc<routes::Routes>,
    stations: Arc<stations::StationTable>,
}

pub struct Writers {
    /// These three are the supervisor's.
    pub ports: ports::PortWriter,
    pub rows: interfaces::RowWriter,
    pub filters: filters::FilterWriter,
    /// For the thread that follows the links.
    pub stacks: interfaces::StackWriter,
    /// For the thread that follows the bridges and the tunnels.
    pub stations: stations::StationWriter,
    /// For the control thread.
    pub locals: locals::LocalWriter,
    /// These three are for the thread that watches the kernel's features.
    pub detours: detours::DetourWriter,
    pub firewall: firewall::FirewallWriter,
    pub clearance: interfaces::ClearanceWriter,
    /// For whoever changes the FIB.
    pub routes: routes::RouteWriter,
    /// For the thread that keeps the blocks.
    pub blocks: blocks::BlockWriter,
    /// For the one capture that runs.
    pub capture: capture::CaptureWriter,
}

impl Tables {
    /// All are empty. So many `workers` count the hits of filters.
    pub fn create(fib: Arc<ArcSwap<Fib>>, workers: usize) -> Result<(Arc<Self>, Writers)> {
        let ((interfaces, rows, stacks, clearance), (stations, station_writer)) =
            (interfaces::create()?, stations::create()?);
        let ((locals, local_writer), (detours, detour_writer)) = (locals::create()?, detours::create()?);
        let ((routes, route_writer), (capture, capture_writer)) = (routes::create()?, capture::create()?);
        let ((ports, port_writer), (filters, filter_writer)) =
            (ports::create()?, filters::create(workers, capture.clone())?);
        let (counts, (firewall, firewall_writer)) = (counts::CountPages::new()?, firewall::create()?);
        let (blocks, block_writer) = blocks::create()?;
        let writers = Writers {
            blocks: block_writer,
            ports: port_writer,
            rows,
            filters: filter_writer,
            stacks,
            stations: station_writer,
            clearance,
            locals: local_writer,
            detours: detour_writer,
            firewall: firewall_writer,
            routes: route_writer,
            capture: capture_writer,
        };
        Ok((
            Arc::new(Self {
                fib,
                ports,
                interfaces,
                filters,
                locals,
                detours,
                firewall,
                blocks,
                capture,
                counts,
                routes,
                stations,
            }),
            writers,
        ))
    }

    /// What the programs of all ports share.
    pub fn maps(&self) -> Vec<Named<'_>> {
        let single = [self.ports.map(), (".bss.interfaces", &self.interfaces.map)];
        let pairs =
            [self.locals.maps(), self.detours.maps(), self.firewall.maps(), self.routes.maps(), self.blocks.maps()];
        [single, self.counts.maps()]
            .into_iter()
            .chain(pairs)
            .flatten()
            .chain(self.capture.maps())
            .chain(self.filters.maps())
            .chain([(".bss.stations", &self.stations.map)])
            .collect()
    }

    /// What the program of a port has, with these features and these sockets.
    pub fn maps_of_port<'a>(&'a self, features: Features, sockets: &'a sockets::SocketTable) -> Result<Vec<Named<'a>>> {
        let flows = features.contains(Features::FLOWS).then(|| self.firewall.flow_maps()).transpose()?;
        Ok(self.maps().into_iter().chain(sockets.maps()).chain(flows.into_iter().flatten()).collect())
    }

    /// Whether a frame that a worker has taken from its ring can have a ticket.
    #[inline(always)]
    pub fn may_issue_tickets(&self) -> bool {
        self.firewall.has_had_proof() || self.stations.get().is_some()
    }

    /// The interface with this number, or else the port in this slot.
    pub fn index_of(&self, number: u16) -> IfIndex {
        self.ports.index(number).unwrap_or_else(|| self.interfaces.row(number).index())
    }

    /// What the pipeline reads for the frames of a port. `filtering` comes with the number of the thread that counts.
    #[inline(always)]
    pub fn for_pipeline<'a>(
        &'a self,
        slot: u8,
        fib: &'a Fib,
        filtering: Option<(&'a Filtering, usize)>,
    ) -> forward::Tables<'a> {
        forward::Tables {
            fib,
            interfaces: &self.interfaces,
            stations: self.stations.get(),
            slot,
            is_virtual: self.ports.is_virtual(slot),
            filtering,
        }
    }
}
