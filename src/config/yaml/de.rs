//! Lets serde read the tree, forgiving the spelling of keywords and naming the place of each fault.

use super::error::join_path;
use super::section::{SECTION, SECTIONS, VALUE_OR_MAPPING};
use super::tree::same_word;
use super::{Error, Node, Value, units};
use serde::de::{self, DeserializeOwned, DeserializeSeed, IntoDeserializer, Visitor};

pub fn from_node<T: DeserializeOwned>(node: &Node) -> Result<T, Error> {
    Reader { node, parent: None, step: Step::Root }.read(std::marker::PhantomData, node.line)
}

/// The candidate that `word` is most likely a misspelling of.
pub fn suggestion<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word: String = word.chars().take(64).flat_map(char::to_lowercase).collect();
    let scored = candidates.into_iter().map(|candidate| (strsim::jaro_winkler(&word, candidate), candidate));
    scored.filter(|(score, _)| *score > 0.8).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, candidate)| candidate)
}

impl de::Error for Error {
    fn custom<T: std::fmt::Display>(cause: T) -> Self {
        Self::new(cause.to_string())
    }

    fn missing_field(key: &'static str) -> Self {
        Self::new(format!("`{key}` is required"))
    }

    fn duplicate_field(key: &'static str) -> Self {
        Self::new(format!("duplicate key `{key}`"))
    }
}

#[derive(Clone, Copy)]
enum Step<'a> {
    Root,
    Key(&'a str),
    Index(usize),
}

#[derive(Clone, Copy)]
struct Reader<'a> {
    node: &'a Node,
    parent: Option<&'a Reader<'a>>,
    step: Step<'a>,
}

impl<'a> Reader<'a> {
    fn below(&'a self, node: &'a Node, step: Step<'a>) -> Self {
        Self { node, parent: Some(self), step }
    }

    fn path(&self) -> String {
        let above = self.parent.map(Reader::path).unwrap_or_default();
        match self.step {
            Step::Root => above,
            Step::Key(key) => join_path(&above, key),
            Step::Index(index) => join_path(&above, &index.to_string()),
        }
    }

    fn locate(&self, error: Error, line: u32) -> Error {
        if error.line.is_some() { error } else { Error { line: Some(line), path: self.path(), ..error } }
    }

    fn read<'de, S: DeserializeSeed<'de>>(self, seed: S, line: u32) -> Result<S::Value, Error> {
        seed.deserialize(self).map_err(|error| self.locate(error, line))
    }

    /// Quotes the user's text, except under `authentication`, where a typing mistake can put a secret anywhere.
    fn quoted(&self, text: &str) -> String {
        if self.path().split('.').any(|key| same_word(key, "authentication")) {
            return "(not shown)".to_owned();
        }
        format!("{:?}", text.chars().take(64).collect::<String>())
    }

    fn mismatch(&self, wanted: &str) -> Error {
        let found = match &self.node.value {
            Value::Empty | Value::Null => "nothing".to_owned(),
            Value::Text(text) => self.quoted(text),
            Value::List(_) => "a list".to_owned(),
            Value::Map(_) => "a mapping".to_owned(),
        };
        Error::new(format!("expected {wanted}, found {found}"))
    }

    fn truth(&self) -> Option<bool> {
        match self.node.text()?.trim().to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" => Some(true),
            "false" | "no" | "off" => Some(false),
            _ => None,
        }
    }

    fn key(&self) -> &str {
        if let Step::Key(key) = self.step { key } else { "" }
    }

    /// A time with a unit, as a number of the units that the key counts in.
    fn time(&self) -> Option<f64> {
        units::count(self.key(), self.node.text()?.trim())
    }

    fn whole_number<T: std::str::FromStr + TryFrom<u64>>(&self, most: u64) -> Result<T, Error> {
        if let Some(number) = self.node.text().and_then(|text| text.trim().parse().ok()) {
            return Ok(number);
        }
        match self.time() {
            Some(count) if count.fract() != 0.0 => Err(Error::new(units::too_fine(self.key()))),
            count => count
                .and_then(|count| T::try_from(count as u64).ok())
                .ok_or_else(|| self.mismatch(&format!("a whole number up to {most}"))),
        }
    }

    fn keyword(&self, what: &str, word: &str, known: &'static [&'static str]) -> Result<&'static str, Error> {
        known.iter().copied().find(|candidate| same_word(candidate, word)).ok_or_else(|| {
            let remedy = match suggestion(word, known.iter().copied()) {
                Some(candidate) => format!("did you mean `{candidate}`?"),
                None if known.is_empty() => "this takes none".to_owned(),
                None => format!("use one of {}", known.join(", ")),
            };
            Error::new(format!("unknown {what} {}: {remedy}", self.quoted(word)))
        })
    }

    fn mapping<'de, V: Visitor<'de>>(
        self,
        keys: Option<&'static [&'static str]>,
        visitor: V,
    ) -> Result<V::Value, Error> {
        if matches!(self.node.value, Value::Text(_) | Value::List(_)) {
            return Err(self.mismatch("a mapping of `key: value`"));
        }
        let mut entries = Entries { reader: &self, keys, rest: self.node.entries().iter(), current: None };
        let result = visitor.visit_map(&mut entries);
        // A fault raised between a key and its value, such as a repeat, belongs to that key's line.
        result.map_err(|error| match entries.current {
            Some((key, _)) => self.locate(error, key.line),
            None => error,
        })
    }
}

macro_rules! whole_numbers {
    ($($method:ident $visit:ident $kind:ty),*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            visitor.$visit(self.whole_number(<$kind>::MAX.into())?)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for Reader<'_> {
    type Error = Error;

    whole_numbers!(deserialize_u8 visit_u8 u8, deserialize_u16 visit_u16 u16, deserialize_u32 visit_u32 u32, deserialize_u64 visit_u64 u64);

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_str(self.node.text().ok_or_else(|| self.mismatch("a single value"))?)
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_unit()
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let number = self.node.text().and_then(|text| text.trim().parse().ok()).filter(|n: &f64| n.is_finite());
        visitor.visit_f64(number.or(self.time()).ok_or_else(|| self.mismatch("a number"))?)
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_bool(self.truth().ok_or_else(|| self.mismatch("true or false"))?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if matches!(self.node.value, Value::Null | Value::Empty) {
            visitor.visit_none()
        } else {
            visitor.visit_some(self)
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, name: &str, visitor: V) -> Result<V::Value, Error> {
        match (name, &self.node.value, self.truth()) {
            (VALUE_OR_MAPPING, Value::Map(_), _) => self.mapping(None, visitor),
            (VALUE_OR_MAPPING, ..) => self.deserialize_any(visitor),
            (SECTIONS, Value::List(_), _) => self.deserialize_seq(visitor),
            (SECTION | SECTIONS, Value::Null, _) | (SECTION | SECTIONS, _, Some(false)) => visitor.visit_none(),
            (SECTION | SECTIONS, _, Some(true)) => visitor
                .visit_newtype_struct(Reader { node: &Node { line: self.node.line, value: Value::Empty }, ..self }),
            _ => visitor.visit_newtype_struct(self),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_seq(Items { reader: &self, rest: self.node.items().iter().enumerate() })
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.mapping(None, visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        keys: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.mapping(Some(keys), visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        words: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let word = self.node.text().ok_or_else(|| self.mismatch(&format!("one of {}", words.join(", "))))?;
        // To YAML 1.1, and to the tools that write it, `off` is the same as `false`.
        let word = if self.truth() == Some(false) && words.contains(&"off") { "off" } else { word };
        visitor.visit_enum(self.keyword("value", word, words)?.into_deserializer())
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 f32 char str string bytes byte_buf unit unit_struct tuple tuple_struct identifier
    }
}

struct Items<'a> {
    reader: &'a Reader<'a>,
    rest: std::iter::Enumerate<std::slice::Iter<'a, Node>>,
}

impl<'de> de::SeqAccess<'de> for Items<'_> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Error> {
        self.rest
            .next()
            .map(|(index, item)| self.reader.below(item, Step::Index(index)).read(seed, item.line))
            .transpose()
    }
}

struct Entries<'a> {
    reader: &'a Reader<'a>,
    /// The keys that a struct allows; `None` when the user chooses the keys.
    keys: Option<&'static [&'static str]>,
    rest: std::slice::Iter<'a, (Node, Node)>,
    current: Option<&'a (Node, Node)>,
}

impl<'de> de::MapAccess<'de> for Entries<'_> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Error> {
        // As in Compose files, keys at the top that start with `x-` only hold anchors.
        let is_top = self.keys.is_some() && self.reader.parent.is_none();
        self.current = self.rest.find(|(key, _)| !(is_top && key.text().is_some_and(|key| key.starts_with("x-"))));
        let Some((key, _)) = self.current else { return Ok(None) };
        let word = key.text().unwrap_or_default();
        let word = self.keys.map_or(Ok(word), |keys| self.reader.keyword("key", word, keys))?;
        seed.deserialize(word.into_deserializer()).map(Some)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        let (key, value) = self.current.take().ok_or_else(|| Error::new("a value without a key"))?;
        self.reader.below(value, Step::Key(key.text().unwrap_or_default())).read(seed, key.line)
    }
}
