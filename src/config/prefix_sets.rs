//! The `prefix-sets` section: named lists of prefixes, from the file itself or from others.

use super::auth::SecretReader;
use super::names::check_name;
use super::set_file;
use super::values::prefix_or_address;
use super::yaml::{Error, KeyPath, Ordered, VALUE_OR_MAPPING};
use ipnet::IpNet;
use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use std::path::PathBuf;
use std::sync::Arc;

pub const MOST_SET_ENTRIES: usize = 1 << 20;
const MOST_ENTRIES_IN_ALL: usize = 4 << 20;

pub type PrefixSets = Ordered<String, Vec<SetItem>>;

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum SetItem {
    Prefix(IpNet),
    File {
        file: PathBuf,
        #[serde(skip)]
        prefixes: Arc<[IpNet]>,
    },
}

/// Whether a word in a rule names a set. An IPv6 address may start with a letter too.
pub(super) fn names_a_set(word: &str) -> bool {
    word.starts_with(char::is_alphabetic) && !word.contains(':')
}

impl SetItem {
    pub fn prefixes(&self) -> &[IpNet] {
        match self {
            Self::Prefix(prefix) => std::slice::from_ref(prefix),
            Self::File { prefixes, .. } => prefixes,
        }
    }
}

impl<'de> Deserialize<'de> for SetItem {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Item;

        impl<'de> Visitor<'de> for Item {
            type Value = SetItem;

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("a prefix, or `file: PATH`")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<SetItem, E> {
                prefix_or_address(text.trim()).map(SetItem::Prefix).map_err(E::custom)
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<SetItem, A::Error> {
                match (map.next_entry::<String, PathBuf>()?, map.next_key::<String>()?) {
                    (Some((key, file)), None) if key.eq_ignore_ascii_case("file") => {
                        Ok(SetItem::File { file, prefixes: Arc::default() })
                    }
                    _ => Err(de::Error::custom("a prefix set holds prefixes, and `file: PATH`")),
                }
            }
        }
        deserializer.deserialize_newtype_struct(VALUE_OR_MAPPING, Item)
    }
}

/// Reads the files.
pub(super) fn complete(sets: &mut PrefixSets, place: &KeyPath<'_>, read: SecretReader<'_>) -> Result<(), Error> {
    let mut in_all = 0;
    for (name, items) in &mut sets.0 {
        let (place, mut entries) = (place.at(&*name), 0);
        check_name(name, &place)?;
        let is_clear = name.starts_with(char::is_alphabetic) && !name.eq_ignore_ascii_case("any");
        place.require(is_clear, "a set's name starts with a letter, and is not `any`")?;
        for item in items {
            if let SetItem::File { file, prefixes } = item {
                let parse = |text: String| {
                    set_file::parse(&text, MOST_SET_ENTRIES).map_err(|cause| format!("{}:{cause}", file.display()))
                };
                *prefixes = read(file).and_then(parse).map_err(|cause| place.error(cause))?.into();
            }
            entries += item.prefixes().len();
            if entries > MOST_SET_ENTRIES {
                return Err(place.error(format!("more than the limit of {MOST_SET_ENTRIES} prefixes")));
            }
        }
        in_all += entries;
        if in_all > MOST_ENTRIES_IN_ALL {
            return Err(
                place.error(format!("the sets together have more than the limit of {MOST_ENTRIES_IN_ALL} prefixes"))
            );
        }
    }
    Ok(())
}
