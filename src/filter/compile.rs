//! Compiling the filters of a configuration.

use super::classes::Classes;
use super::image::{self, FilterLine, Image, Spent, Writer};
use super::rule::{Reader, Rule};
use crate::config::{Config, FilterRule, Police};
use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

static DENY_ALL: LazyLock<FilterRule> = LazyLock::new(FilterRule::default);

pub struct Filter {
    pub name: String,
    /// Those of the file, and then one that denies all.
    pub rules: Vec<Rule>,
    /// The places of the rules that police or log.
    pub acts: Vec<usize>,
    /// Whether a rule goes by the length or the TTL.
    pub has_classes: bool,
    pub(super) image: Image,
}

impl Filter {
    pub fn lines(&self) -> &[FilterLine] {
        &self.image.0
    }

    #[inline(always)]
    pub fn permits(&self, rule: usize) -> bool {
        self.rules.get(rule).is_some_and(|rule| rule.permits)
    }

    /// What stands in the place of a rule for a packet that cannot be judged, and is denied.
    pub fn malformed(&self) -> usize {
        self.rules.len()
    }

    /// That of a rule in the metrics and the log: its name, or else its number.
    pub fn label(&self, place: usize) -> String {
        match self.rules.get(place) {
            None => "malformed".to_owned(),
            Some(_) if place + 1 == self.rules.len() => "default".to_owned(),
            Some(rule) => rule.name.clone().unwrap_or_else(|| (place + 1).to_string()),
        }
    }

    /// How many words its counts take, in whole cache lines.
    pub fn count_words(&self) -> usize {
        count_words(self.rules.len(), self.acts.len())
    }

    /// Where among its counts are the packets that an act has policed.
    pub fn policed_by(&self, act: usize) -> usize {
        self.malformed() + 1 + act
    }
}

/// A filter that a reload leaves as it is stays the same one.
impl PartialEq for Filter {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl std::fmt::Debug for Filter {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.name.fmt(f)
    }
}

/// By name.
#[derive(Clone, Debug, Default)]
pub struct Filters(pub BTreeMap<String, Arc<Filter>>);

#[derive(Debug, thiserror::Error)]
#[error(
    "with this filter the tables would pass the limit of size: use fewer different long lists of prefixes and ports"
)]
pub struct TooLarge {
    pub filter: String,
}

fn count_words(rules: usize, acts: usize) -> usize {
    (2 * (rules + 1 + acts)).next_multiple_of(8)
}

/// As the header describes them.
fn rulings(rules: &[Rule]) -> Vec<u32> {
    let (mut words, mut acts) = (Vec::new(), Vec::new());
    for (rule, number) in rules.iter().map(Some).chain([None]).zip(1..) {
        let mut ruling = number << image::RULING_RULE_SHIFT;
        ruling |= if rule.is_some_and(|rule| rule.permits) { image::RULING_PERMITS } else { 0 };
        if let Some(rule) = rule.filter(|rule| rule.acts()) {
            ruling |= (acts.len() as u32) << image::RULING_ACT_SHIFT | image::RULING_ACTS;
            let logs = if rule.logs { image::ACT_LOGS } else { 0 };
            acts.push(match rule.police {
                Some(Police::Kilobits(rate)) => [rate, logs | image::ACT_BY_BYTES],
                Some(Police::Packets(rate)) => [rate, logs],
                None => [0, logs],
            });
        }
        words.push(ruling);
    }
    [&words, acts.as_flattened()].concat()
}

fn write_image(reader: &mut Reader<'_>, rules: &[Rule], classes: &Classes) -> Result<Image, Spent> {
    let has_dscp = rules.iter().any(|rule| *rule.dscp != [(0, 63)]);
    let fields = |rule| reader.other_fields(rule, has_dscp, [0, 1].map(|side| classes.allowed(rule, side)));
    let others = rules.iter().map(fields).collect::<Result<Vec<_>, _>>()?;
    let sizes = (rules.len(), count_words(rules.len(), rules.iter().filter(|rule| rule.acts()).count()));
    let mut writer = Writer::new(sizes, &rulings(rules), &classes.table(), &mut reader.budget)?;
    for side in 0..2 {
        writer.write_field(side, rules.iter().map(|rule| &rule.addresses[0][side]))?;
        writer.write_ipv6_field(side, rules.iter().map(|rule| &rule.addresses[1][side]))?;
    }
    (0..3).try_for_each(|field| writer.write_field(2 + field, others.iter().map(|fields| &fields[field])))?;
    Ok(writer.finish(has_dscp))
}

impl Filters {
    /// In and out.
    pub fn of(&self, names: [Option<&String>; 2]) -> [Option<Arc<Filter>>; 2] {
        names.map(|name| self.0.get(name?).cloned())
    }

    /// Those that are as in `earlier` are shared with it.
    pub fn compile(config: &Config, earlier: &Self) -> Result<Self, TooLarge> {
        tracing::debug!("compiling {} filters", config.filters.iter().count());
        let (mut reader, mut filters) = (Reader::new(config), BTreeMap::new());
        for (name, listed) in config.filters.iter() {
            let too_large = |Spent| TooLarge { filter: name.clone() };
            let rules = listed.iter().chain([&*DENY_ALL]).map(|rule| reader.rule(rule));
            let rules = rules.collect::<Result<Vec<_>, _>>().map_err(too_large)?;
            let classes = Classes::of(&rules);
            let image = write_image(&mut reader, &rules, &classes).map_err(too_large)?;
            let is_same = |old: &&Arc<Filter>| {
                bytemuck::cast_slice::<_, u8>(old.lines()) == bytemuck::cast_slice::<_, u8>(&image.0)
                    && old.rules.iter().zip(&rules).all(|(old, new)| old.name == new.name)
            };
            let same = earlier.0.get(name).filter(is_same).cloned();
            let acts = (0..rules.len()).filter(|place| rules[*place].acts()).collect();
            let new = Filter { name: name.clone(), rules, acts, has_classes: classes.are_needed(), image };
            filters.insert(name.clone(), same.unwrap_or_else(|| new.into()));
        }
        Ok(Self(filters))
    }
}
