//! Making the dataplane, as parts that each go to the thread which owns them.

use super::bpf::{Variant, objects};
use super::observe::Observer;
use super::observe::capture::Captures;
use super::observe::totals::Totals;
use super::ports::{Interfaces, Ports, Programs, ReadLinks};
use super::punt::diverted::Diverted;
use super::punt::hand_back::HandBack;
use super::tables::blocks::BlockWriter;
use super::tables::detours::DetourWriter;
use super::tables::firewall::FirewallWriter;
use super::tables::interfaces::{ClearanceWriter, StackWriter};
use super::tables::locals::LocalWriter;
use super::tables::ports::PortWriter;
use super::tables::routes::RouteWriter;
use super::tables::sockets::SocketTable;
use super::tables::stations::StationWriter;
use super::tables::{Tables, Writers};
use super::worker::Crew;
use super::xsk::umem;
use crate::config::{DataplaneConfig, Engine};
use crate::fib::{Compiler, Fib};
use crate::host::table::Table;
use crate::plan::Features;
use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use std::sync::Arc;

pub struct Dataplane {
    pub ports: Unopened,
    /// `None` if no port may forward in its driver.
    pub routes: Option<RouteWriter>,
    pub stacks: StackWriter,
    pub stations: StationWriter,
    pub detours: (DetourWriter, FirewallWriter, ClearanceWriter),
    pub locals: LocalWriter,
    pub blocks: BlockWriter,
    pub diverted: Arc<Diverted>,
    pub observer: Observer,
}

/// The supervisor's part, which still lacks a way to read the links.
pub struct Unopened {
    crew: Crew,
    writer: PortWriter,
    interfaces: Interfaces,
    table: u32,
}

impl Dataplane {
    /// Each of the `cpus` is to have a worker. This claims the `table`, and changes nothing that outlives the process.
    pub fn new(config: &DataplaneConfig, table: &Table, cpus: &[usize], fib: Arc<ArcSwap<Fib>>) -> Result<Self> {
        umem::prefer_huge_pages(&*fib.load().trie.pools.middles);
        // A small IPv6 table is spared a whole huge page.
        umem::prefer_huge_pages(&fib.load().ipv6.words.0[1 << 15..]);
        let (tables, writers) = Tables::create(fib, cpus.len()).context("cannot create BPF maps")?;
        let Writers {
            ports: mut writer,
            rows,
            filters,
            stacks,
            stations,
            locals,
            detours,
            firewall,
            clearance,
            routes,
            blocks,
            capture,
        } = writers;
        writer.set_rates(config);
        let observer = Observer {
            tables: tables.clone(),
            totals: Arc::new(Totals::new(tables.clone(), cpus)),
            captures: Arc::new(Captures::new(tables.clone(), capture)),
        };
        let (diverted, hand_back) = (Arc::<Diverted>::default(), HandBack::new(&tables, table)?);
        let crew = Crew { config: config.clone(), observer: observer.clone(), diverted: diverted.clone(), hand_back };
        let ports = Unopened { crew, writer, interfaces: Interfaces::new(tables, rows, filters), table: table.id };
        let routes = (config.engine != Engine::AfXdp).then_some(routes);
        Ok(Self {
            ports,
            routes,
            stacks,
            stations,
            detours: (detours, firewall, clearance),
            locals,
            blocks,
            diverted,
            observer,
        })
    }
}

impl Unopened {
    /// There are no ports yet.
    pub fn with_links(self, read_links: ReadLinks) -> Result<Ports> {
        let (tables, config) = (self.crew.observer.tables.clone(), self.crew.config.clone());
        Ports::new(self.crew, self.writer, self.interfaces, Programs { tables, config, table: self.table, read_links })
    }
}

/// Has the kernel check the programs, with every feature but flows, without attaching any.
pub fn try_programs() -> Result<()> {
    let ((tables, _), sockets) = (Tables::create(Compiler::new(0).published(), 0)?, SocketTable::new()?);
    let features = Features::all() - Features::FLOWS;
    let maps = tables.maps_of_port(features, &sockets)?;
    objects::load_hand_back(&maps)?;
    objects::load_port(Variant { slot: 0, features: features.bits() }, None, &maps).map(drop)
}
