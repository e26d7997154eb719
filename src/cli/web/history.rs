//! The traffic and the drops of the last hour.

use crate::status::counters::InterfaceTraffic;
use serde::Serialize;
use std::collections::{BTreeMap, VecDeque};

pub const HOUR: u64 = 3600;
/// Further ones count only in the sum.
const MOST_INTERFACES: usize = 256;
const MOST_POINTS: u64 = 300;

/// Bits a second in and out, and dropped packets a second.
type Rates = [f32; 3];

/// By interface, with the sum of all under the empty name. Each reading has its second since 1970.
#[derive(Default)]
pub struct History(BTreeMap<String, VecDeque<(u32, Rates)>>);

#[derive(Debug, PartialEq, Serialize)]
pub struct Graph {
    /// Of the first point, and the seconds that each is the mean of.
    pub start: u64,
    pub step: u64,
    /// Absent where the router was not watched.
    pub points: Vec<Option<Rates>>,
}

impl History {
    pub fn add(&mut self, second: u64, rates: &[InterfaceTraffic]) {
        let of = |it: &InterfaceTraffic| [it.received_bytes * 8, it.sent_bytes * 8, it.dropped].map(|rate| rate as f32);
        let sum =
            rates.iter().map(of).fold([0.0; 3], |sum, more| std::array::from_fn(|place| sum[place] + more[place]));
        for (name, rates) in [("", sum)].into_iter().chain(rates.iter().map(|it| (&*it.name, of(it)))) {
            if self.0.len() <= MOST_INTERFACES || self.0.contains_key(name) {
                self.0.entry(name.to_owned()).or_default().push_back((second as u32, rates));
            }
        }
        self.0.retain(|_, readings| {
            // The clock may have been set back.
            while readings.pop_front_if(|(at, _)| !(0..HOUR).contains(&second.wrapping_sub((*at).into()))).is_some() {}
            !readings.is_empty()
        });
    }

    pub fn graph(&self, interface: &str, now: u64, seconds: u64) -> Graph {
        let step = seconds.clamp(1, HOUR).div_ceil(MOST_POINTS).max(2);
        let count = seconds.clamp(step, HOUR) / step;
        let (start, mut sums) = ((now / step + 1).saturating_sub(count) * step, vec![(0.0, [0.0; 3]); count as usize]);
        for (at, rates) in self.0.get(interface).into_iter().flatten() {
            if let Some((readings, sum)) =
                u64::from(*at).checked_sub(start).and_then(|since| sums.get_mut((since / step) as usize))
            {
                (*readings, *sum) = (*readings + 1.0, std::array::from_fn(|place| sum[place] + rates[place]));
            }
        }
        let mean = |(readings, sum): (f32, Rates)| (readings > 0.0).then(|| sum.map(|it| it / readings));
        Graph { start, step, points: sums.into_iter().map(mean).collect() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_graph_has_means_and_gaps_and_nothing_older_than_an_hour() {
        let (mut history, rate) = (History::default(), |name: &str, sent_bytes| InterfaceTraffic {
            name: name.into(),
            sent_bytes,
            ..Default::default()
        });
        history.add(5000, &[rate("gone", 1)]);
        [(9000, 1), (9001, 3), (9005, 5)]
            .into_iter()
            .for_each(|(second, bytes)| history.add(second, &[rate("a", bytes), rate("b", 1)]));
        let points = vec![Some([0.0, 24.0, 0.0]), None, Some([0.0, 48.0, 0.0])];
        assert_eq!(history.graph("", 9005, 6), Graph { start: 9000, step: 2, points });
        assert!(history.0.keys().eq(["", "a", "b"]));
    }
}
