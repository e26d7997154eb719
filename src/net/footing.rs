//! Which interfaces go with others, by what they stand on.

use super::{IfIndex, Link, Links};
use std::collections::BTreeSet;

/// As deep as Linux nests devices.
const DEEPEST: usize = 8;

/// These names, and those of the interfaces that are on top of them.
pub fn stacked_on(links: &Links, mut names: BTreeSet<String>) -> BTreeSet<String> {
    let beneath = |link: &&Link| links.get(&link.footing.parent?);
    let is_on_top =
        |link: &&Link| std::iter::successors(beneath(link), beneath).take(DEEPEST).any(|it| names.contains(&it.name));
    let on_top = Vec::from_iter(links.values().filter(is_on_top).map(|link| link.name.clone()));
    names.extend(on_top);
    names
}

/// Those that lose the device beneath them, or their last member, when these fail.
pub fn left_hanging(links: &Links, failed: &BTreeSet<IfIndex>) -> BTreeSet<IfIndex> {
    let (gone, left): (Vec<_>, Vec<_>) =
        links.values().filter(|it| it.running).partition(|it| failed.contains(&it.index));
    let masters = |members: &[&Link]| BTreeSet::from_iter(members.iter().filter_map(|it| it.footing.master));
    let emptied = &masters(&gone) - &masters(&left);
    let hangs = |it: &&&Link| emptied.contains(&it.index) || it.footing.parent.is_some_and(|it| failed.contains(&it));
    left.iter().filter(hangs).map(|it| it.index).collect()
}
