//! Multipath: sharing flows among next hops by their weights, through a table of hash buckets.

use super::entry::{Action, Entry};
use crate::net::NextHop;
use rustc_hash::FxHashMap;
use std::sync::Arc;

pub const BUCKETS: usize = 256;

/// For each value of a flow's hash, the index of the member that gets the flow.
pub type Buckets = [u8; BUCKETS];

#[derive(Clone, Debug, PartialEq)]
pub struct Spread {
    pub buckets: Arc<Buckets>,
    pub members: Vec<Entry>,
}

/// Two paths in one cache line: a bit for each bucket, and the two members.
#[derive(Clone, Debug)]
#[repr(align(64))]
pub struct Pair([u64; BUCKETS / 64], [Entry; 2]);

impl Pair {
    /// For more than two paths, it has entries that forward nothing.
    pub fn of(spread: &Spread) -> Self {
        let word = |members: &[u8]| members.iter().rfold(0, |bits, member| bits << 1 | u64::from(member & 1));
        let members = spread.members[..].try_into().unwrap_or([Entry::of(Action::Spread); 2]);
        Self(std::array::from_fn(|place| word(&spread.buckets[64 * place..][..64])), members)
    }

    #[inline(always)]
    pub fn member(&self, bucket: u8) -> &Entry {
        &self.1[(self.0[usize::from(bucket / 64)] >> (bucket % 64) & 1) as usize]
    }
}

/// Lets the groups with the same next hops share their buckets, which are slow to work out.
#[derive(Default)]
pub struct BucketCache(FxHashMap<Vec<NextHop>, Arc<Buckets>>);

impl BucketCache {
    pub fn get(&mut self, hops: Vec<NextHop>) -> Arc<Buckets> {
        self.0.entry(hops).or_insert_with_key(|hops| buckets(hops).into()).clone()
    }

    pub fn drop_unused(&mut self) {
        self.0.retain(|_, buckets| Arc::strong_count(buckets) > 1);
    }
}

fn scramble(value: u64) -> u64 {
    fastrand::Rng::with_seed(value).u64(..)
}

/// Each hop's number of buckets: its exact share, with the remainder to the largest fractions.
fn quotas(hops: &[NextHop]) -> Vec<usize> {
    let weight = |member: usize| usize::from(hops[member].weight.max(1));
    let total: usize = (0..hops.len()).map(weight).sum();
    let mut quotas: Vec<usize> = (0..hops.len()).map(|member| weight(member) * BUCKETS / total).collect();
    let mut members: Vec<usize> = (0..hops.len()).collect();
    members.sort_by_key(|member| std::cmp::Reverse(weight(*member) * BUCKETS % total));
    let left = BUCKETS - quotas.iter().sum::<usize>();
    members.into_iter().take(left).for_each(|member| quotas[member] += 1);
    quotas
}

/// Rendezvous hashing with quotas. Each pair of a hop and a bucket gets a score from a hash of the two,
/// and the best scores are assigned first. A score does not depend on the other hops, so when a hop
/// goes, few buckets move but its own.
pub fn buckets(hops: &[NextHop]) -> Buckets {
    let mut scores = Vec::with_capacity(hops.len() * BUCKETS);
    for (member, hop) in hops.iter().enumerate() {
        let gateway = hop.via.map(crate::net::octets).unwrap_or_default();
        let words = gateway.as_chunks().0.iter().map(|word| u64::from(u32::from_be_bytes(*word)));
        let name =
            scramble(u64::from(hop.interface.0) << 32 ^ words.reduce(|all, word| scramble(all) ^ word).unwrap_or(0));
        scores.extend((0..BUCKETS).map(|bucket| {
            let chance = (scramble(name ^ bucket as u64) >> 11) as f64 / (1u64 << 53) as f64;
            (-chance.ln() / f64::from(hop.weight.max(1)), bucket, member)
        }));
    }
    scores.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let (mut quotas, mut owners) = (quotas(hops), [None; BUCKETS]);
    for (_, bucket, member) in scores {
        if owners[bucket].is_none() && quotas[member] > 0 {
            owners[bucket] = Some(member as u8);
            quotas[member] -= 1;
        }
    }
    owners.map(Option::unwrap_or_default)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::IfIndex;

    fn hops(weights: &[u16]) -> Vec<NextHop> {
        (1..)
            .zip(weights)
            .map(|(index, weight)| NextHop { interface: IfIndex(index), via: None, weight: *weight })
            .collect()
    }

    fn shares(weights: &[u16]) -> Vec<usize> {
        let buckets = buckets(&hops(weights));
        (0..weights.len() as u8).map(|member| buckets.iter().filter(|owner| **owner == member).count()).collect()
    }

    #[test]
    fn buckets_follow_the_weights_and_the_remainder_goes_to_the_largest_fraction() {
        assert_eq!(shares(&[1, 3]), [64, 192]);
        assert_eq!(shares(&[1, 1, 1]), [86, 85, 85]);
        assert_eq!(shares(&[1, 2]), [85, 171]);
    }

    #[test]
    fn a_pair_chooses_as_its_buckets_do_and_not_at_all_among_three() {
        for (weights, is_pair) in [(&[1, 3][..], true), (&[1, 1, 1], false)] {
            let members = (0..).zip(weights).map(|(interface, _)| Entry { limit: 1500, interface, macs: [0; 12] });
            let spread = Spread { buckets: buckets(&hops(weights)).into(), members: members.collect() };
            for (bucket, member) in (0..=u8::MAX).zip(*spread.buckets) {
                let expected = if is_pair { spread.members[usize::from(member)] } else { Entry::of(Action::Spread) };
                assert_eq!(*Pair::of(&spread).member(bucket), expected);
            }
        }
    }

    #[test]
    fn losing_a_next_hop_moves_few_buckets_of_the_others() {
        let (before, after) = (buckets(&hops(&[1; 4])), buckets(&hops(&[1; 3])));
        let moved = before.iter().zip(after).filter(|(old, new)| **old != 3 && **old != *new).count();
        assert!(moved < BUCKETS / 10, "{moved}");
    }
}
