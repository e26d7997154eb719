//! Compiling the filters of a configuration.

use super::image::{FilterLine, Image, Spent, Writer};
use super::rule::{Reader, Rule};
use crate::config::{Config, FilterRule};
use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

static DENY_ALL: LazyLock<FilterRule> = LazyLock::new(FilterRule::default);

pub struct Filter {
    pub name: String,
    /// Those of the file, and then one that denies all.
    pub rules: Vec<Rule>,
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

fn write_image(reader: &mut Reader<'_>, rules: &[Rule]) -> Result<Image, Spent> {
    let has_dscp = rules.iter().any(|rule| *rule.dscp != [(0, 63)]);
    let others = rules.iter().map(|rule| reader.other_fields(rule, has_dscp)).collect::<Result<Vec<_>, _>>()?;
    let mut writer = Writer::new(&Vec::from_iter(rules.iter().map(|rule| rule.permits)), &mut reader.budget)?;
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
            let image = write_image(&mut reader, &rules).map_err(too_large)?;
            let is_same = |old: &&Arc<Filter>| {
                bytemuck::cast_slice::<_, u8>(old.lines()) == bytemuck::cast_slice::<_, u8>(&image.0)
            };
            let same = earlier.0.get(name).filter(is_same).cloned();
            filters.insert(name.clone(), same.unwrap_or_else(|| Arc::new(Filter { name: name.clone(), rules, image })));
        }
        Ok(Self(filters))
    }
}
