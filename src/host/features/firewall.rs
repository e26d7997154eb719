//! Having the firewall proved, and finding the connections that are still translated although no rule says so.

use super::scope::{Scope, reading};
use super::{iptables, nftables};
use crate::firewall::{Interface, Passage, Proof, Ruleset, Setting, Way, prove};
use crate::host::names;
use crate::host::netfilter::{conntrack, with_ruleset};
use crate::host::table::Table;
use crate::kernel_path::{Device, Firewall, Flows, Hook, Machine, Premise, Reading, Selector};
use crate::net::Family;
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

/// With more, all traffic stays with the kernel until they have gone.
const MOST_TRANSLATED: usize = 1000;

fn setting(machine: &Machine, Scope { all, ports, .. }: Scope<'_>, flows: &Flows, way: Way) -> Setting {
    let ports = BTreeSet::from_iter(ports);
    let interface = |device: &Device| Interface {
        index: device.index,
        name: names::kernel_name(&device.name),
        receives_marks: device.receives_marks,
        shares_link: all.traits.get(&device.index).is_some_and(|it| it.kind.as_deref() == Some("macvlan")),
        address: device.only_address.filter(|_| way != Way::Transit),
    };
    Setting {
        family: machine.family,
        way,
        interfaces: machine.devices.iter().flatten().filter(|it| ports.contains(&it.index)).map(interface).collect(),
        // The packet inside keeps the mark of the outer one.
        reads_marks: machine.reads_marks() || matches!(way, Way::In { .. }),
        skips_counters: *flows != Flows::Off,
    }
}

/// The proof that may be used, and what the operator should know beside it.
fn judge(ruleset: &Ruleset<'_>, setting: &Setting, flows: &Flows) -> (Option<Proof>, Option<String>) {
    let is_stateful = ruleset.stateful_chain().is_some();
    let proof = match (prove(ruleset, &Setting { skips_counters: true, ..setting.clone() }), flows) {
        (Err(error), _) => return (None, Some(format!("the firewall is too large to prove: {error}"))),
        (Ok(proof), _) if is_stateful && *flows != Flows::On && proof.passage() == Passage::Kernel => {
            return (None, None);
        }
        (Ok(_), Flows::Unavailable(why)) if is_stateful => {
            return (None, Some(format!("established flows cannot skip the kernel, as {why}")));
        }
        (Ok(proof), Flows::Off) if is_stateful || proof.skips_counters => proof,
        (Ok(proof), _) => return (Some(proof), None),
    };
    let exact = (!is_stateful).then(|| prove(ruleset, setting).ok()).flatten();
    let gains = exact.as_ref().is_none_or(|exact| (exact.root, &exact.branches) != (proof.root, &proof.branches));
    let what = if is_stateful { "established TCP and UDP flows" } else { "packets that the firewall only counts" };
    (exact, gains.then(|| format!("with `dataplane.fast-flows: true`, {what} would skip the kernel")))
}

/// For the outer packets of tunnels: those that come in, and those that go out.
fn prove_outer(scope: Scope<'_>, settings: &[Setting; 2]) -> [Reading<Arc<Proof>>; 2] {
    settings.each_ref().map(|setting| {
        let first =
            if matches!(setting.way, Way::In { .. }) { Way::In { is_new: true } } else { Way::Out { is_new: true } };
        let both = |ruleset: &Ruleset<'_>| -> Result<Vec<_>, _> {
            [first, setting.way]
                .into_iter()
                .map(|way| prove(ruleset, &Setting { way, ..setting.clone() }).map(Arc::new))
                .collect()
        };
        let proved = with_ruleset(scope.table, setting.family, setting.way, both).map_err(|error| error.to_string());
        proved
            .and_then(|(_, proofs)| proofs.map_err(|error| error.to_string()))
            .map_err(|why| format!("a firewall that cannot be proved, as {why}"))
    })
}

/// The packets of the forwarded connections that the kernel translates.
pub fn translated(family: Family, Scope { all, .. }: Scope<'_>) -> Reading<Selector> {
    let own = BTreeSet::from_iter(all.links.values().flat_map(|link| &link.addresses).map(|address| address.local));
    let is_forwarded = |source: IpAddr| !source.is_loopback() && !own.contains(&source);
    let selector = |[source, destination]: [IpAddr; 2]| Selector {
        ingress: None,
        source: source.into(),
        destination: destination.into(),
    };
    let selectors = conntrack::translated(family, MOST_TRANSLATED, is_forwarded).map(|connections| match connections {
        Some(all) => Vec::from_iter(BTreeSet::from_iter(all.as_flattened().iter().map(|it| selector(it.addresses)))),
        None => vec![Selector::all(family)],
    });
    reading("the translated connections", selectors)
}

/// Proves the firewall again if it, or what the proof depends on, has changed. That can take long, so it first calls
/// `suspend` if any forwarded packet can be concerned. Returns whether it has done anything.
pub fn review(machine: &mut Machine, scope: Scope<'_>, flows: &Flows, suspend: impl FnOnce()) -> bool {
    let has_chains = machine.has_chains();
    let ways = [Way::In { is_new: false }, Way::Out { is_new: false }];
    let premise = Some(Premise {
        transit: has_chains.then(|| (setting(machine, scope, flows, Way::Transit), flows.clone())),
        outer: machine.screens_tunnels(scope.ports).then(|| ways.map(|way| setting(machine, scope, flows, way))),
    });
    if machine.firewall.premise == premise {
        return false;
    }
    let (family, mut firewall) = (machine.family, Firewall { premise, ..Firewall::default() });
    if let Some(Premise { transit: Some((setting, _)), .. }) = &firewall.premise {
        suspend();
        machine.hashes_as_nic = super::devices::hashes_as_nic(family);
        match with_ruleset(scope.table, family, Way::Transit, |ruleset| judge(ruleset, setting, flows)) {
            Ok((generation, (proof, note))) => {
                (firewall.generation, firewall.proof, firewall.note) = (Some(generation), proof.map(Arc::new), note);
            }
            Err(error) => firewall.note = Some(format!("the firewall cannot be proved, as {error}")),
        }
    }
    if let Some(Premise { outer: Some(settings), .. }) = &firewall.premise {
        firewall.outer = prove_outer(scope, settings);
    }
    firewall.translates =
        nftables::has_nat_chain(scope.table, family).unwrap_or(true) || iptables::has_nat_table(family);
    let skips_connections = firewall.proof.as_ref().map_or(!has_chains, |proof| proof.stateful_chain.is_none());
    if firewall.translates
        && skips_connections
        && machine.iptables.as_ref().is_ok_and(|hooks| !hooks.iter().any(Hook::is_on_all_devices))
    {
        firewall.translated = translated(family, scope);
    }
    machine.firewall = firewall;
    true
}

/// Whether `dataplane.fast-flows` would have any connections to speed up. That is not known without privileges.
pub fn is_stateful() -> bool {
    let of_family =
        |family| with_ruleset(&Table::MAIN, family, Way::Transit, |ruleset| ruleset.stateful_chain().is_some());
    [Family::Ipv4, Family::Ipv6].into_iter().any(|family| of_family(family).is_ok_and(|(_, is_stateful)| is_stateful))
}
