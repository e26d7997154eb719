//! An ordered map for millions of entries.
//!
//! A `BTreeMap` that is filled in order, as a database exchange does it, leaves each node half empty and takes
//! nearly twice the size of its contents. This one keeps sorted runs that are no larger than they need to be.

use std::collections::BTreeMap;
use std::ops::Bound::{self, Excluded, Included, Unbounded};

/// The most entries in a run, and by how many a run's storage grows.
const RUN: usize = 32;
const STEP: usize = 4;

/// Each run is listed under a key that is above those of the runs before it, and at most its own first.
#[derive(Clone, Debug)]
pub struct DenseMap<K, V>(BTreeMap<K, Vec<(K, V)>>);

impl<K, V> Default for DenseMap<K, V> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

fn search<K: Ord, V>(run: &[(K, V)], key: &K) -> Result<usize, usize> {
    run.binary_search_by(|(other, _)| other.cmp(key))
}

impl<K: Ord + Copy, V> DenseMap<K, V> {
    pub fn get(&self, key: K) -> Option<&V> {
        let (_, run) = self.0.range(..=key).next_back()?;
        Some(&run[search(run, &key).ok()?].1)
    }

    pub fn get_mut(&mut self, key: K) -> Option<&mut V> {
        let (_, run) = self.0.range_mut(..=key).next_back()?;
        search(run, &key).ok().map(|place| &mut run[place].1)
    }

    /// Returns the value that it replaces.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let Some((_, run)) = self.0.range_mut(..=key).next_back() else {
            let first = self.0.pop_first().map(|(_, run)| run).unwrap_or_default();
            self.0.insert(key, first);
            return self.insert(key, value);
        };
        let place = match search(run, &key) {
            Ok(place) => return Some(std::mem::replace(&mut run[place].1, value)),
            Err(place) => place,
        };
        run.reserve_exact(if run.len() == run.capacity() { STEP } else { 0 });
        run.insert(place, (key, value));
        if run.len() > RUN {
            // Entries that come in order leave full runs behind them.
            let rest = run.split_off(if place == RUN { RUN } else { RUN / 2 });
            run.shrink_to_fit();
            self.0.insert(rest[0].0, rest);
        }
        None
    }

    pub fn remove(&mut self, key: K) -> Option<V> {
        let (&listed, run) = self.0.range_mut(..=key).next_back()?;
        let (_, value) = run.remove(search(run, &key).ok()?);
        if run.is_empty() {
            self.0.remove(&listed);
        } else if run.capacity() > 4 * run.len() {
            run.shrink_to_fit();
        }
        Some(value)
    }

    /// The entries in order, from `start` on.
    pub fn iter_from(&self, start: Bound<K>) -> impl Iterator<Item = (K, &V)> {
        let (mut first, mut later) = (&[][..], Unbounded);
        if let Included(key) | Excluded(key) = start {
            let run = self.0.range(..=key).next_back().map_or(first, |(_, run)| run);
            let skips_key = usize::from(start == Excluded(key));
            (first, later) =
                (&run[search(run, &key).map_or_else(|place| place, |place| place + skips_key)..], Excluded(key));
        }
        // Most walks end within their first run, so the search for the others is put off.
        let others = std::iter::once(later).flat_map(|later| self.0.range((later, Unbounded))).flat_map(|(_, run)| run);
        first.iter().chain(others).map(|(key, value)| (*key, value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_answers_as_a_btree_map_does() {
        let (mut random, mut map, mut oracle) = (fastrand::Rng::with_seed(1), DenseMap::default(), BTreeMap::new());
        for step in 0..30_000 {
            let (key, grows) = (random.u16(..1500), step / 5000 % 2 == 0);
            match (random.u8(..20) > 0) == grows {
                true => assert_eq!(map.insert(key, step), oracle.insert(key, step)),
                false => assert_eq!(map.remove(key), oracle.remove(&key)),
            }
            let key = random.u16(..1500);
            assert_eq!(map.get(key), oracle.get(&key));
            assert_eq!(map.get_mut(key), oracle.get_mut(&key));
            let start = [Included(key), Excluded(key), Unbounded][step % 3];
            let expected = oracle.range((start, Unbounded)).map(|(key, value)| (*key, value));
            assert!(map.iter_from(start).take(70).eq(expected.take(70)), "from {start:?}");
        }
    }

    #[test]
    fn little_room_is_spare_in_whatever_order_it_is_filled() {
        let orders: [fn(u32) -> u32; 4] = [|it| it, |it| !it, |it| it % 5000 * 2 + it / 5000, u32::reverse_bits];
        for order in orders {
            let mut map = DenseMap::default();
            (0..10_000).for_each(|number| _ = map.insert(order(number), ()));
            assert!(map.0.values().map(Vec::capacity).sum::<usize>() < 11_500 && map.0.len() <= 10_000 / (RUN / 2) + 1);
        }
    }
}
