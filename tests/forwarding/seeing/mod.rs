//! Seeing the traffic: bytes, the rules that police and log, sFlow, the heaviest flows, dry runs and blocks.

mod blocks;
mod forecast;
mod rules;
mod samples;

use crate::network::{Network, behind};
use crate::router::{Engine, view};
use crate::support::{Crowfly, Veth, crowfly, wait_until};
use crate::traffic::{Datagram, Frame};
use anyhow::Result;
use serde_json::{Value, json};

/// Who forwards what comes from host 0.
#[derive(Clone, Copy, PartialEq)]
enum Path {
    Engine(Engine),
    /// It comes in by a port, and an IPsec policy that allows it takes it to the kernel.
    Detour,
    /// It comes in by no port.
    Kernel,
}

/// Makes a test of each named function for each path.
macro_rules! on_every_path {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            use super::{Engine, Path};
            $crate::cases! {
                af_xdp: super::$name(Path::Engine(Engine::AfXdp));
                xdp: super::$name(Path::Engine(Engine::Xdp));
                detour: super::$name(Path::Detour);
                kernel: super::$name(Path::Kernel);
            }
        }
    )*};
}
use on_every_path;

struct Rig {
    network: Network,
    router: Crowfly,
    path: Path,
}

/// With `rules` as the filter `edge` on p0.
fn config(network: &Network, path: Path, rules: Value, mut extra: Value) -> String {
    extra["filters"] = json!({"edge": rules});
    extra["interfaces"] = json!({"p0": {"port": path != Path::Kernel, "filter": {"in": "edge"}}});
    extra["metrics"] = json!({"listen": "127.0.0.1:9489"});
    network.config(extra)
}

impl Rig {
    fn new(path: Path, rules: Value, extra: Value) -> Result<Self> {
        let engine = if let Path::Engine(engine) = path { engine } else { Engine::Xdp };
        let network = Network::with(engine, Veth { queues: 2, ..Veth::default() })?;
        network.router.ip(&String::from_iter(
            (0..3).map(|it| format!("neighbor add 10.0.{it}.2 lladdr 02:00:00:00:0{it}:02 dev p{it}\n")),
        ))?;
        if path == Path::Detour {
            network.router.ip("xfrm policy add src 241.0.0.0/8 dir fwd tmpl proto esp mode transport level use")?;
        }
        let router = crowfly(&network.router, &config(&network, path, rules, extra))?;
        wait_until("the routes", || Ok(router.counters()?.routes.settled))?;
        assert_eq!(view(&router, "p0")?.kernel_path.is_empty(), path != Path::Detour);
        Ok(Self { network, router, path })
    }

    fn reload(&self, rules: Value, extra: Value) -> Result<()> {
        self.router.reload(&config(&self.network, self.path, rules, extra)).map(drop)
    }

    /// From behind host 0 to behind host 1, `length` long with its Ethernet header.
    fn frame(&self, source: u32, port: u16, length: usize) -> Frame {
        let datagram = Datagram::udp(behind(0, source), behind(1, 1), (4000, port), &vec![0; length - 42]);
        self.network.hosts[0].frames(&[datagram]).remove(0)
    }

    /// Few enough at a time for every ring. It returns once the filter has judged them all.
    fn send(&self, frames: &[Frame]) -> Result<()> {
        for batch in frames.chunks(100) {
            let before = self.hits()?.iter().map(|it| it[0]).sum::<u64>();
            self.network.hosts[0].sender.send(batch);
            wait_until("the batch", || {
                Ok(self.hits()?.iter().map(|it| it[0]).sum::<u64>() >= before + batch.len() as u64)
            })?;
        }
        Ok(())
    }

    /// By rule, the packets and the bytes that it has decided, and those that it has policed.
    fn hits(&self) -> Result<Vec<[u64; 4]>> {
        let filters: Vec<crowfly::internals::status::FilterView> = self.router.show("filters")?;
        Ok(filters[0]
            .rules
            .iter()
            .map(|it| [it.hits, it.hits_bytes, it.policed, it.policed_bytes].map(Option::unwrap_or_default))
            .collect())
    }

    fn metrics(&self) -> Result<String> {
        self.network.router.sh("printf 'GET /metrics HTTP/1.0\\r\\n\\r\\n' | socat -t 30 - TCP:127.0.0.1:9489")
    }
}
