//! Sharing flows among next hops.

use super::Entry;
use crate::net::NextHop;
use std::sync::Arc;

pub const BUCKETS: usize = 256;

/// For each value of a flow's hash, the place of a member.
pub type Buckets = [u8; BUCKETS];

#[derive(Clone, Debug, PartialEq)]
pub struct Spread {
    pub buckets: Arc<Buckets>,
    pub members: Vec<Entry>,
}

fn scramble(value: u64) -> u64 {
    fastrand::Rng::with_seed(value).u64(..)
}

/// Each hop's number of buckets: its exact share, with the remainder to the largest fractions.
fn quotas(hops: &[NextHop]) -> Vec<usize> {
    let weight = |place: usize| usize::from(hops[place].weight.max(1));
    let total: usize = (0..hops.len()).map(weight).sum();
    let mut quotas: Vec<usize> = (0..hops.len()).map(|place| weight(place) * BUCKETS / total).collect();
    let mut places: Vec<usize> = (0..hops.len()).collect();
    places.sort_by_key(|place| std::cmp::Reverse(weight(*place) * BUCKETS % total));
    let left = BUCKETS - quotas.iter().sum::<usize>();
    places.into_iter().take(left).for_each(|place| quotas[place] += 1);
    quotas
}

/// Rendezvous hashing with quotas. Every hop bids for every bucket by a hash of the two, whoever
/// else is bidding, so when a hop goes few buckets but its own change hands.
pub fn buckets(hops: &[NextHop]) -> Buckets {
    let mut bids = Vec::with_capacity(hops.len() * BUCKETS);
    for (place, hop) in hops.iter().enumerate() {
        let name = scramble(u64::from(hop.interface.0) << 32 | u64::from(hop.via.map_or(0, u32::from)));
        bids.extend((0..BUCKETS).map(|bucket| {
            let chance = (scramble(name ^ bucket as u64) >> 11) as f64 / (1u64 << 53) as f64;
            (-chance.ln() / f64::from(hop.weight.max(1)), bucket, place)
        }));
    }
    bids.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let (mut quotas, mut owners) = (quotas(hops), [None; BUCKETS]);
    for (_, bucket, place) in bids {
        if owners[bucket].is_none() && quotas[place] > 0 {
            owners[bucket] = Some(place as u8);
            quotas[place] -= 1;
        }
    }
    owners.map(Option::unwrap_or_default)
}
