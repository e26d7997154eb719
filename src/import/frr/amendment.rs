//! In IOS, a second `redistribute` or `default-information` line changes only the options that it names.

use super::lines::Line;
use crate::import::notes::Notes;
use indexmap::IndexMap;

const WITH_A_VALUE: [&str; 4] = ["metric", "metric-type", "tag", "route-map"];
const ALONE: [&str; 5] = ["subnets", "always", "nssa-only", "include-connected", "match"];

/// The words of each option by its keyword. The command itself is under the empty one.
fn options(line: &Line) -> IndexMap<&'static str, Vec<&str>> {
    let (mut all, mut keyword, mut is_value) = (IndexMap::<_, Vec<_>>::new(), "", false);
    for word in line.words() {
        let alone = || ALONE.into_iter().find(|it| word.len() > 2 && it.starts_with(word));
        let found = WITH_A_VALUE.into_iter().find(|it| *it == word).or_else(alone).filter(|_| !is_value);
        is_value = found.is_some_and(|it| WITH_A_VALUE.contains(&it));
        keyword = found.unwrap_or(keyword);
        all.entry(keyword).or_default().push(word);
    }
    all
}

/// The command that is in force after `line`.
pub fn after_line(earlier: Option<Line>, line: &Line, is_ios: bool, notes: &Notes) -> Option<Line> {
    let Some(earlier) = earlier.filter(|_| is_ios) else { return (!line.is_negated).then(|| line.clone()) };
    let (mut kept, named) = (options(&earlier), options(line));
    if line.is_negated && named.len() > 1 {
        notes.add(&line.origin, "the whole command is taken back, where IOS may take back only these options");
    }
    kept.retain(|keyword, _| !named.contains_key(keyword));
    let kept = kept.into_values().flatten().map(|word| (&earlier, word));
    (!line.is_negated).then(|| line.of_words(line.words().into_iter().map(|word| (line, word)).chain(kept)))
}
