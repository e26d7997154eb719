//! Prefix lists and access lists, as they choose among routes.

use super::lines::{Line, after};
use crate::import::notes::Notes;
use crate::import::policy::{Changes, Condition, Item, Rule};
use crate::import::source::{Origin, Outcome};
use crate::net::Family;
use std::collections::{BTreeMap, HashMap};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ListKind {
    Prefixes,
    Access,
}

pub struct Entry<'a> {
    pub permits: bool,
    /// After `permit` or `deny`.
    pub words: Vec<&'a str>,
    pub line: &'a Line,
}

/// By sequence number.
type List<'a> = BTreeMap<u64, Entry<'a>>;

#[derive(Default)]
pub struct Lists<'a>(HashMap<(ListKind, Family, &'a str), List<'a>>);

impl<'a> Lists<'a> {
    /// `words` follow the list's name, or are a line of a named list's block.
    pub fn add(
        &mut self,
        key: (ListKind, Family, &'a str),
        words: &[&'a str],
        line: &'a Line,
        notes: &Notes,
    ) -> Outcome<()> {
        let (number, rest) = match words {
            [] if line.is_negated => {
                self.0.remove(&key);
                return Ok(());
            }
            ["seq" | "sequence", number, rest @ ..] => (Some(line.number(number)?), rest),
            [number, rest @ ..] if number.parse::<u32>().is_ok() => (number.parse().ok(), rest),
            _ => (None, words),
        };
        let list = self.0.entry(key).or_default();
        let (permits, words) = match rest {
            ["remark" | "description", ..] => return Ok(()),
            [] if line.is_negated => {
                list.remove(&number.unwrap_or(0).into());
                return Ok(());
            }
            [action @ ("permit" | "deny"), words @ ..] if !words.is_empty() => (*action == "permit", words),
            ["evaluate" | "dynamic", ..] => {
                notes.add(&line.origin, "left out, as crowfly's filters keep no state");
                return Ok(());
            }
            _ => return Err(line.origin.refuse("this needs `permit` or `deny`, and what to match")),
        };
        if line.is_negated {
            list.retain(|_, entry| (entry.permits, &entry.words[..]) != (permits, words));
            return Ok(());
        }
        // IOS's lists for IPv6 have the number at the end.
        let (number, words) = match words {
            [words @ .., "sequence", number] => (Some(line.number(number)?), words),
            _ => (number, words),
        };
        let step = if key.0 == ListKind::Prefixes || line.words()[0].ends_with("access-list") { 5 } else { 10 };
        let next = list.last_key_value().map_or(step, |(last, _)| last / step * step + step);
        list.insert(number.map_or(next, u64::from), Entry { permits, words: words.to_vec(), line });
        Ok(())
    }

    pub fn entries(&self, key: (ListKind, Family, &'a str)) -> Option<impl Iterator<Item = &Entry<'a>>> {
        self.0.get(&key).filter(|list| !list.is_empty()).map(BTreeMap::values)
    }

    /// `None`, with a note, if it is not known what the list matches.
    pub fn rules(&self, key: (ListKind, Family, &'a str), user: &Origin, notes: &Notes) -> Outcome<Option<Vec<Rule>>> {
        let Some(entries) = self.entries(key) else {
            notes.add(
                user,
                format!("the list {} is in none of the files, so the routes that reach it are denied", key.2),
            );
            return Ok(None);
        };
        let mut runs: Vec<(&Entry<'a>, Vec<Item>)> = Vec::new();
        for entry in entries {
            let items = match key.0 {
                ListKind::Prefixes => Some(prefix_entry(entry, key.1)?),
                ListKind::Access => access_entry(entry, key.1)?,
            };
            let Some(items) = items else {
                notes.add(
                    &entry.line.origin,
                    "no rule of a policy can match this, so the routes that reach the list are denied",
                );
                return Ok(None);
            };
            match runs.last_mut().filter(|(first, _)| first.permits == entry.permits) {
                Some((_, run)) => run.extend(items),
                None => runs.push((entry, items)),
            }
        }
        let rule = |(first, items): (&Entry<'_>, _)| Rule {
            when: Condition::prefixes(key.1, items),
            permit: first.permits.then(Changes::default),
            origin: Some(first.line.origin.clone()),
        };
        Ok(Some(runs.into_iter().map(rule).collect()))
    }
}

fn prefix_entry(Entry { words, line, .. }: &Entry<'_>, family: Family) -> Outcome<Vec<Item>> {
    if words[..] == ["any"] {
        return Ok(vec![Item::inside(family.default_prefix())]);
    }
    let mut rest = &words[..];
    let prefix = line.prefix(&mut rest)?;
    if !matches!(rest, [] | ["ge" | "le", _] | ["ge", _, "le", _] | ["le", _, "ge", _]) {
        return Err(line.origin.refuse("only `ge` and `le` may follow the prefix, each with a length"));
    }
    let length = |keyword| after(rest, keyword).map(|word| line.parse::<u8>(word, "a length")).transpose();
    let (least, most) = (length("ge")?, length("le")?);
    let longest = if least.is_some() { prefix.max_prefix_len() } else { prefix.prefix_len() };
    Ok(Vec::from_iter(Item::prefixes(prefix, least.unwrap_or(0), most.unwrap_or(longest))))
}

/// With a wildcard mask, an access list tests only a route's first address, whatever its length.
fn access_entry(Entry { words, line, .. }: &Entry<'_>, family: Family) -> Outcome<Option<Vec<Item>>> {
    let words = words.strip_suffix(&["log"]).unwrap_or(words);
    let words = match words {
        // What else an extended list for IPv4 means depends on where it is used.
        ["ip", "any", "any"] => &["any"],
        ["ipv6", source @ .., "any"] => source,
        [first, ..]
            if first.starts_with(|c: char| c.is_ascii_alphabetic())
                && !first.contains(':')
                && !["any", "host"].contains(first) =>
        {
            return Ok(None);
        }
        [source @ .., "any"] if family == Family::Ipv6 && !source.is_empty() => source,
        _ => words,
    };
    let by_mask = |address, mask| {
        Ok(line.wildcard(address, mask)?.map(|all| all.into_iter().flat_map(Item::starting_in).collect()))
    };
    match words {
        ["any"] => Ok(Some(vec![Item::inside(family.default_prefix())])),
        [prefix, "exact-match"] => Ok(Some(vec![Item::exactly(line.parse(prefix, "a prefix")?)])),
        [prefix] if prefix.contains('/') => Ok(Some(vec![Item::inside(line.parse(prefix, "a prefix")?)])),
        ["host", address] | [address] if family == Family::Ipv4 => by_mask(address, "0.0.0.0"),
        [address, mask] if family == Family::Ipv4 => by_mask(address, mask),
        _ => Ok(None),
    }
}
