//! What a change of the filters would do to the traffic, by samples of it.

use crate::config::Police;
use crate::filter::{Filter, Key};
use crate::forward::ETHERNET;
use crate::forward::filtering::fields_of;
use crate::forward::headers::past_tags;
use crate::forward::key::Parsed;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

/// By the name of an interface, its filters in and out.
pub type Bound = BTreeMap<String, [Option<Arc<Filter>>; 2]>;

pub struct Sample {
    pub ingress: String,
    /// `None` if it is not routed, and so meets no filter.
    pub egress: Option<String>,
    pub frame: Vec<u8>,
    /// The packets that it stands for.
    pub weight: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Effect {
    Drop,
    Police,
    /// The rule denies it now.
    Permit,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Share {
    pub effect: Effect,
    pub interface: String,
    /// `in` or `out`.
    pub direction: String,
    pub filter: String,
    pub rule: String,
    /// Of the packets of that interface in that direction.
    pub percent: f64,
    /// Those that the rule has matched, and all of that interface in that direction.
    pub samples: usize,
    pub of_samples: usize,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Forecast {
    pub seconds: f64,
    pub samples: usize,
    pub shares: Vec<Share>,
}

/// The rule of a filter in one direction that decides.
#[derive(Clone, Copy)]
struct Ruling<'a> {
    direction: usize,
    filter: &'a Filter,
    rule: usize,
}

impl Ruling<'_> {
    fn police(&self) -> Option<Police> {
        self.filter.rules.get(self.rule)?.police
    }
}

#[derive(Clone, Copy, Default)]
struct Sum {
    samples: usize,
    packets: f64,
    bytes: f64,
}

impl Sum {
    fn add(&mut self, weight: u32, length: usize) {
        self.samples += 1;
        self.packets += f64::from(weight);
        self.bytes += f64::from(weight) * length as f64;
    }

    /// The part of it that is beyond a rate.
    fn excess(&self, police: Police, seconds: f64) -> f64 {
        let (allowed, offered) = match police {
            Police::Packets(rate) => (f64::from(rate), self.packets),
            Police::Kilobits(rate) => (f64::from(rate) * 125.0, self.bytes),
        };
        (1.0 - allowed * seconds / offered).max(0.0)
    }
}

/// What a filter goes by, unless it is malformed, and its length. `None` for one with options or extension headers.
fn fields(frame: &[u8]) -> Option<(Option<Key>, usize)> {
    let frame = past_tags(frame);
    let Parsed { addresses, key, length } = Parsed::of(frame)?;
    (addresses[0].is_ipv6() || frame[ETHERNET] == 0x45).then_some(())?;
    Some((fields_of(addresses[0].is_ipv6(), &frame[ETHERNET..], length, key).ok()?, length))
}

/// Up to the first that denies.
fn rulings<'a>(bound: &'a Bound, interfaces: [&str; 2], key: Option<Key>) -> Vec<Ruling<'a>> {
    let mut all = Vec::new();
    for (direction, name) in interfaces.into_iter().enumerate() {
        let Some(filter) = bound.get(name).and_then(|filters| filters[direction].as_deref()) else { continue };
        let rule = key.map_or(filter.malformed(), |key| filter.rule_for(key));
        all.push(Ruling { direction, filter, rule });
        if !filter.permits(rule) {
            break;
        }
    }
    all
}

fn effects<'a>(old: Vec<Ruling<'a>>, new: Vec<Ruling<'a>>) -> Vec<(Effect, Ruling<'a>)> {
    let denial = |rulings: &[Ruling<'a>]| rulings.last().copied().filter(|it| !it.filter.permits(it.rule));
    let is_new_rate = |it: &&Ruling<'_>| {
        it.police().is_some() && !old.iter().any(|was| (was.direction, was.police()) == (it.direction, it.police()))
    };
    match (denial(&old), denial(&new)) {
        (None, Some(ruling)) => vec![(Effect::Drop, ruling)],
        (Some(ruling), None) => vec![(Effect::Permit, ruling)],
        (None, None) => new.iter().filter(is_new_rate).map(|ruling| (Effect::Police, *ruling)).collect(),
        (Some(_), Some(_)) => Vec::new(),
    }
}

impl Forecast {
    /// The samples are those of so many `seconds`.
    pub fn new(samples: &[Sample], seconds: f64, old: &Bound, new: &Bound) -> Self {
        let (mut totals, mut matched) = (BTreeMap::<_, Sum>::new(), BTreeMap::<_, (Ruling<'_>, Sum)>::new());
        // A rule has one rate for all its interfaces.
        let mut policed = BTreeMap::<_, Sum>::new();
        for Sample { ingress, egress, frame, weight } in samples {
            totals.entry((&**ingress, 0)).or_default().add(*weight, 0);
            let Some(egress) = egress else { continue };
            totals.entry((&**egress, 1)).or_default().add(*weight, 0);
            let (Some((key, length)), interfaces) = (fields(frame), [&**ingress, &**egress]) else { continue };
            for (effect, ruling) in effects(rulings(old, interfaces, key), rulings(new, interfaces, key)) {
                let place = (effect, interfaces[ruling.direction], ruling.direction, &ruling.filter.name, ruling.rule);
                matched.entry(place).or_insert((ruling, Sum::default())).1.add(*weight, length);
                (effect == Effect::Police)
                    .then(|| policed.entry((&ruling.filter.name, ruling.rule)).or_default().add(*weight, length));
            }
        }
        let share = |((effect, interface, direction, filter, rule), (ruling, sum)): (
            (_, &str, _, &String, _),
            (Ruling<'_>, Sum),
        )| {
            let total = totals.get(&(interface, direction))?;
            let rate = ruling.police().zip(policed.get(&(filter, rule))).filter(|_| effect == Effect::Police);
            let part =
                Some(rate.map_or(1.0, |(police, all)| all.excess(police, seconds))).filter(|part| *part > 0.0)?;
            Some(Share {
                effect,
                interface: interface.to_owned(),
                direction: crate::config::InterfaceFilters::DIRECTIONS[direction].to_owned(),
                filter: filter.clone(),
                rule: ruling.filter.label(rule),
                percent: (1000.0 * part * sum.packets / total.packets).round() / 10.0,
                samples: sum.samples,
                of_samples: total.samples,
            })
        };
        let mut shares = Vec::from_iter(matched.into_iter().filter_map(share));
        shares.sort_by(|one, other| one.effect.cmp(&other.effect).then(other.percent.total_cmp(&one.percent)));
        Self { seconds, samples: samples.len(), shares }
    }

    pub fn lines(&self) -> Vec<String> {
        let Self { seconds, samples, shares } = self;
        match (samples, &shares[..]) {
            (0, _) => {
                vec![format!("no packet was sampled in {seconds:.0} s, so what the filters would drop is not known")]
            }
            (_, []) => vec![format!(
                "the filters would change nothing for the {} sampled in {seconds:.0} s",
                super::counted(*samples, "packet")
            )],
            _ => shares.iter().map(Share::to_string).collect(),
        }
    }
}

impl fmt::Display for Share {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { interface, filter, rule, of_samples, .. } = self;
        let percent = if self.percent < 1.0 { "under 1".to_owned() } else { format!("{:.0}", self.percent) };
        let what =
            format!("{percent}% of what {interface} {}", if self.direction == "in" { "receives" } else { "sends" });
        match self.effect {
            Effect::Drop => write!(f, "would drop {what}, by rule {rule} of filter {filter}"),
            Effect::Police => write!(f, "would drop {what}, by rule {rule} of filter {filter}, as beyond its rate"),
            Effect::Permit => write!(f, "would let {what} pass, which rule {rule} of filter {filter} now drops"),
        }?;
        write!(f, " (from {})", super::counted(*of_samples, "sample"))
    }
}
