//! Long lists of addresses, which the kernel takes seconds to load. One that differs little from a list which it holds
//! already is written as that list's set, without some ranges and with some others.

use crate::filter::Ranges;

/// A shorter list loads in milliseconds.
pub const LONG: usize = 4096;
/// A list that has moved further from its set is loaded anew.
const MOST_DIFFERENCES: usize = 2048;

/// A set in the kernel.
#[derive(Clone)]
pub struct LongList {
    pub name: String,
    /// That of its keys.
    pub kind: u32,
    pub ranges: Ranges,
}

#[derive(Debug, Default, PartialEq)]
pub struct Difference {
    pub removed: Vec<(u128, u128)>,
    pub added: Vec<(u128, u128)>,
}

impl Difference {
    /// An address is in `new` if it is in `added`, or else in `old` and not in `removed`. `None` if there are too many.
    pub fn between(mut old: &[(u128, u128)], mut new: &[(u128, u128)]) -> Option<Self> {
        let mut difference = Self::default();
        for _ in 0..=MOST_DIFFERENCES {
            let same = old.iter().zip(new).take_while(|(old, new)| old == new).count();
            (old, new) = (&old[same..], &new[same..]);
            match (old.first(), new.first()) {
                (None, None) => return Some(difference),
                (Some(gone), next) if next.is_none_or(|next| gone < next) => {
                    difference.removed.extend(old.split_off_first())
                }
                _ => difference.added.extend(new.split_off_first()),
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_that_has_grown_is_removed_and_added_and_too_many_changes_are_refused() {
        let difference = Difference::between(&[(1, 1), (4, 5), (9, 9)], &[(0, 1), (4, 5), (7, 7)]);
        assert_eq!(difference, Some(Difference { removed: vec![(1, 1), (9, 9)], added: vec![(0, 1), (7, 7)] }));
        let many = Vec::from_iter((0..=MOST_DIFFERENCES as u128).map(|it| (2 * it, 2 * it)));
        assert!(Difference::between(&[], &many[1..]).is_some() && Difference::between(&[], &many).is_none());
    }
}
