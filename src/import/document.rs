//! The YAML that is being written: a tree in which each value knows the line that it came from.

use super::source::{Origin, is_unprintable};
use crate::config::yaml::{flow, scalar};
use indexmap::IndexMap;
use serde_json::Value as Json;

const COMMENT_COLUMN: usize = 42;

/// What a value's comment says.
#[derive(Clone, Debug, Default)]
pub enum Why {
    #[default]
    Unsaid,
    Line(Origin),
    /// For what the file leaves to a default.
    Remark(String),
}

impl From<&Origin> for Why {
    fn from(origin: &Origin) -> Self {
        Self::Line(origin.clone())
    }
}

impl From<Option<&Origin>> for Why {
    fn from(origin: Option<&Origin>) -> Self {
        origin.map_or(Self::Unsaid, Self::from)
    }
}

impl From<&str> for Why {
    fn from(remark: &str) -> Self {
        Self::Remark(remark.to_owned())
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    /// Written on one line.
    Leaf(Json),
    Section(Settings),
    List(Vec<Node>),
}

#[derive(Clone, Debug)]
pub struct Node {
    pub value: Value,
    pub why: Why,
}

/// Comments make no difference.
impl PartialEq for Node {
    fn eq(&self, other: &Self) -> bool {
        self.value == other.value
    }
}

impl Node {
    pub fn leaf(value: impl Into<Json>, why: impl Into<Why>) -> Self {
        Self { value: Value::Leaf(value.into()), why: why.into() }
    }

    pub fn section(settings: Settings, why: impl Into<Why>) -> Self {
        Self { value: Value::Section(settings), why: why.into() }
    }

    pub fn list(items: Vec<Node>) -> Self {
        Self { value: Value::List(items), why: Why::Unsaid }
    }

    /// The items of a list.
    pub fn count(&self) -> usize {
        if let Value::List(items) = &self.value { items.len() } else { 0 }
    }

    pub fn origin(&self) -> Option<&Origin> {
        if let Why::Line(origin) = &self.why { Some(origin) } else { None }
    }
}

/// A mapping, in the order in which its keys were set.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings(pub IndexMap<String, Node>);

impl Settings {
    pub fn set(&mut self, key: &str, value: impl Into<Json>, why: impl Into<Why>) {
        self.put(key, Node::leaf(value, why));
    }

    /// Leaves a value that is already there.
    pub fn default_to(&mut self, key: &str, value: impl Into<Json>, why: impl Into<Why>) {
        self.0.entry(key.to_owned()).or_insert_with(|| Node::leaf(value, why));
    }

    pub fn put(&mut self, key: &str, node: Node) {
        self.0.insert(key.to_owned(), node);
    }

    pub fn remove(&mut self, key: &str) -> Option<Node> {
        self.0.shift_remove(key)
    }

    pub fn has(&self, key: &str) -> bool {
        self.0.contains_key(key)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn leaf(&self, key: &str) -> Option<&Json> {
        if let Value::Leaf(leaf) = &self.0.get(key)?.value { Some(leaf) } else { None }
    }

    pub fn number(&self, key: &str) -> Option<u64> {
        self.leaf(key)?.as_u64()
    }

    pub fn is(&self, key: &str, value: impl Into<Json>) -> bool {
        self.leaf(key) == Some(&value.into())
    }

    pub fn extend(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    /// The mapping under a key, which is made if there is none.
    pub fn section(&mut self, key: &str) -> &mut Self {
        let node = self.0.entry(key.to_owned()).or_insert_with(|| Node::section(Self::default(), Why::Unsaid));
        match &mut node.value {
            Value::Section(settings) => settings,
            _ => unreachable!("the importer uses `{key}` only for a section"),
        }
    }

    /// The list under a key, which is made if there is none.
    pub fn list(&mut self, key: &str) -> &mut Vec<Node> {
        match &mut self.0.entry(key.to_owned()).or_insert_with(|| Node::list(Vec::new())).value {
            Value::List(items) => items,
            _ => unreachable!("the importer uses `{key}` only for a list"),
        }
    }

    /// Adds an item to a list of ranges or the like, in place of one with the same `field`.
    pub fn put_item(&mut self, key: &str, field: &str, item: Node) {
        let (list, Value::Leaf(new)) = (self.list(key), &item.value) else { return };
        list.retain(|old| !matches!(&old.value, Value::Leaf(old) if old[field] == new[field]));
        list.push(item);
    }

    pub fn drop_empty_lists(&mut self) {
        self.0.retain(|_, node| node.value != Value::List(Vec::new()));
    }

    pub fn write(&self, text: &mut String) {
        self.write_at("", "", text);
    }

    /// `first` stands before the first key, and `indent` before the others.
    fn write_at(&self, first: &str, indent: &str, text: &mut String) {
        let deeper = format!("{indent}  ");
        for (place, (key, node)) in self.0.iter().enumerate() {
            let start = format!("{}{}:", if place == 0 { first } else { indent }, escaped(&scalar(key)));
            match &node.value {
                Value::Leaf(leaf) => write_line(&format!("{start} {}", escaped(&flow(leaf))), &node.why, text),
                Value::Section(inner) if inner.is_empty() => write_line(&format!("{start} {{}}"), &node.why, text),
                Value::List(items) if items.is_empty() => write_line(&format!("{start} []"), &node.why, text),
                Value::Section(inner) => {
                    write_line(&start, &node.why, text);
                    inner.write_at(&deeper, &deeper, text);
                }
                Value::List(items) => {
                    write_line(&start, &node.why, text);
                    items.iter().for_each(|item| write_item(item, &deeper, text));
                }
            }
        }
    }
}

fn write_item(item: &Node, indent: &str, text: &mut String) {
    match &item.value {
        Value::Leaf(leaf) => write_line(&format!("{indent}- {}", escaped(&flow(leaf))), &item.why, text),
        Value::Section(inner) => inner.write_at(&format!("{indent}- "), &format!("{indent}  "), text),
        Value::List(_) => unreachable!("no key takes a list of lists"),
    }
}

fn write_line(line: &str, why: &Why, text: &mut String) {
    let width = COMMENT_COLUMN - 2;
    *text += &match why {
        Why::Unsaid => format!("{line}\n"),
        Why::Remark(remark) => format!("{line:width$}  # {remark}\n"),
        Why::Line(Origin { file, line: number, text }) => {
            format!("{line:width$}  # {}:{number}: {text}\n", file.rsplit('/').next().unwrap_or_default())
        }
    };
}

/// JSON's quoting leaves some characters that YAML forbids. They occur only between its double quotes.
fn escaped(quoted: &str) -> String {
    quoted.chars().map(|c| if is_unprintable(c) { format!("\\u{:04x}", u32::from(c)) } else { c.into() }).collect()
}

/// One value by itself, and several as a list.
pub fn one_or_list(mut values: Vec<Json>) -> Json {
    if values.len() == 1 { values.remove(0) } else { values.into() }
}
