//! Patterns of interfaces' names, with `*` and `?`, compared with each other.

use super::budget::Budget;

/// Whether `wide` matches every name that `narrow` does. A name is a pattern too.
pub fn covers(wide: &str, narrow: &str) -> bool {
    if !wide.contains(['*', '?']) {
        return wide == narrow;
    }
    let narrow = Vec::from_iter(narrow.chars());
    // At n, whether the part of `wide` read so far covers the first n characters.
    let mut ends = vec![false; narrow.len() + 1];
    ends[0] = true;
    for wanted in wide.chars() {
        if wanted == '*' {
            let first = ends.iter().position(|end| *end).unwrap_or(ends.len());
            ends[first..].fill(true);
            continue;
        }
        for (place, found) in narrow.iter().enumerate().rev() {
            ends[place + 1] = ends[place] && (*found == wanted || (wanted == '?' && *found != '*'));
        }
        ends[0] = false;
    }
    ends[narrow.len()]
}

/// Patterns for the names that both match. The answer is worthless once the budget is spent.
pub fn common_names(one: &str, other: &str, budget: &Budget) -> Vec<String> {
    budget.charge(one.len() * other.len() / 8);
    let is_name = |pattern: &str| !pattern.contains(['*', '?']);
    if covers(one, other) {
        return vec![other.to_owned()];
    }
    if covers(other, one) {
        return vec![one.to_owned()];
    }
    let mut found = Vec::new();
    if !is_name(one) && !is_name(other) {
        merge(&Vec::from_iter(one.chars()), &Vec::from_iter(other.chars()), String::new(), &mut found, budget);
    }
    let mut widest: Vec<String> = Vec::new();
    for pattern in found {
        budget.charge(widest.len() * Budget::STEP);
        if budget.check().is_ok() && !widest.iter().any(|wide| covers(wide, &pattern)) {
            widest.retain(|narrow| !covers(&pattern, narrow));
            widest.push(pattern);
        }
    }
    widest
}

fn merge(one: &[char], other: &[char], start: String, found: &mut Vec<String>, budget: &Budget) {
    const LONGEST: usize = 64;
    budget.charge(Budget::STEP * 4);
    if budget.check().is_err() || one.len().max(other.len()) > LONGEST {
        return budget.exhaust();
    }
    let with = |next: char| if next == '*' && start.ends_with('*') { start.clone() } else { format!("{start}{next}") };
    match (one, other) {
        ([], []) => found.push(start),
        (['*', rest @ ..], ['*', other_rest @ ..]) => {
            merge(rest, other, with('*'), found, budget);
            merge(one, other_rest, with('*'), found, budget);
        }
        (starred @ ['*', rest @ ..], plain) | (plain, starred @ ['*', rest @ ..]) => {
            if let [first, plain_rest @ ..] = plain {
                merge(starred, plain_rest, with(*first), found, budget);
            }
            merge(rest, plain, start, found, budget);
        }
        ([first, rest @ ..], [second, other_rest @ ..]) if first == second || *first == '?' || *second == '?' => {
            merge(rest, other_rest, with(if *first == '?' { *second } else { *first }), found, budget);
        }
        _ => {}
    }
}
