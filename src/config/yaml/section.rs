//! A section that turns a feature on by being there, such as `bfd`.

use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use std::fmt;
use std::marker::PhantomData;

/// By this name, the reader tells such a section from any other optional value.
pub(super) const SECTION: &str = "section";
pub(super) const SECTIONS: &str = "sections";
/// The name by which a type asks for a single value or a mapping, whichever the file has.
pub const VALUE_OR_MAPPING: &str = "value or mapping";

/// For `#[serde(deserialize_with)]`. A bare key and `true` read as `{}` does, and `null` and `false` as off.
pub fn section<'de, D: Deserializer<'de>, T: Deserialize<'de>>(deserializer: D) -> Result<Option<T>, D::Error> {
    Ok(deserializer.deserialize_newtype_struct(SECTION, Sections(PhantomData))?.pop())
}

/// Like [`section`], for one that may also be a list of several.
pub fn sections<'de, D: Deserializer<'de>, T: Deserialize<'de>>(deserializer: D) -> Result<Vec<T>, D::Error> {
    deserializer.deserialize_newtype_struct(SECTIONS, Sections(PhantomData))
}

struct Sections<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for Sections<T> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a mapping, true or false")
    }

    fn visit_none<E: Error>(self) -> Result<Self::Value, E> {
        Ok(Vec::new())
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        T::deserialize(deserializer).map(|section| vec![section])
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose()).collect()
    }
}
