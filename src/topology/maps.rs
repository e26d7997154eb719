//! Turns published maps into the tree of a topology file: Topology Zoo GraphML, and Rocketfuel in REPETITA's format.

use super::file::LONGEST_NAME;
use crate::config::yaml::{Error, Node, Value};
use serde_json::json;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

const MOST_XML_DEPTH: usize = 64;

/// `None` if the text is neither kind of map.
pub fn read(text: &str) -> Option<Result<Node, Error>> {
    let start = text.trim_start();
    let first_words: Vec<_> = start.lines().next()?.split_whitespace().take(3).collect();
    match first_words[..] {
        _ if start.starts_with('<') && !start.starts_with("<<") => Some(graphml(text).map(Map::into_tree)),
        [word, _] if word.eq_ignore_ascii_case("NODES") => Some(rocketfuel(text).map(Map::into_tree)),
        _ => None,
    }
}

#[derive(Default)]
struct Map {
    names: Vec<String>,
    /// In lower case.
    taken: BTreeSet<String>,
    links: Vec<Node>,
}

impl Map {
    /// Adds a router under a safe name that is as near to `label` as it can be.
    fn add_router(&mut self, label: &str) -> usize {
        let words = label.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
        let mut name = Vec::from_iter(words).join("-");
        name.truncate(LONGEST_NAME - 8);
        if name.is_empty() {
            name.push('r');
        }
        while !self.taken.insert(name.to_ascii_lowercase()) {
            name = format!("{name}-{}", self.names.len());
        }
        self.names.push(name);
        self.names.len() - 1
    }

    fn add_link(&mut self, [from, to]: [usize; 2], [cost, reverse]: [u16; 2], line: u32) {
        if from != to {
            let link = json!({"ends": [self.names[from], self.names[to]], "cost": cost, "reverse-cost": reverse});
            self.links.push(Node::from_json(&link, line));
        }
    }

    fn into_tree(self) -> Node {
        let routers: serde_json::Map<_, _> = self.names.into_iter().map(|name| (name, json!({}))).collect();
        let generated = |json| Node::from_json(&json, 1);
        let links = (generated(json!("links")), Node { line: 1, value: Value::List(self.links) });
        Node { line: 1, value: Value::Map(vec![(generated(json!("routers")), generated(routers.into())), links]) }
    }
}

fn cost(text: &str, line: u32) -> Result<u16, Error> {
    let weight = text.trim().parse::<f64>().ok().map(f64::round).filter(|weight| (1.0..=65_535.0).contains(weight));
    weight.map(|weight| weight as u16).ok_or_else(|| Error::at_line(line, "a weight must be a number from 1 to 65535"))
}

/// The XML parser recurses, so depth is bounded before it runs.
fn check_xml_depth(text: &str) -> Result<(), Error> {
    let (mut depth, mut rest) = (0_usize, text);
    while let Some((_, tag)) = rest.split_once('<') {
        let enclosed = [("!--", "-->"), ("![CDATA[", "]]>"), ("?", "?>")];
        if let Some((inside, end)) = enclosed.iter().find_map(|(start, end)| Some((tag.strip_prefix(start)?, end))) {
            rest = inside.split_once(end).map_or("", |(_, after)| after);
            continue;
        }
        let mut quote = None;
        let ends_tag = |c: char| {
            quote = quote.map_or(matches!(c, '"' | '\'').then_some(c), |open| (open != c).then_some(open));
            quote.is_none() && c == '>'
        };
        let (tag, after) = tag.split_once(ends_tag).unwrap_or((tag, ""));
        rest = after;
        depth = if tag.starts_with('/') { depth.saturating_sub(1) } else { depth + usize::from(!tag.ends_with('/')) };
        if depth > MOST_XML_DEPTH {
            return Err(Error::new(format!("nested deeper than the limit of {MOST_XML_DEPTH} levels")));
        }
    }
    Ok(())
}

fn graphml(text: &str) -> Result<Map, Error> {
    check_xml_depth(text)?;
    let document = roxmltree::Document::parse(text)
        .map_err(|error| Error::at_line(error.pos().row, format!("not valid GraphML: {error}")))?;
    let elements = |tag: &'static str| document.descendants().filter(move |node| node.tag_name().name() == tag);
    let keys = |names: &[&str]| -> Vec<&str> {
        let named = |key: &roxmltree::Node<'_, '_>| {
            key.attribute("attr.name").is_some_and(|name| names.iter().any(|other| other.eq_ignore_ascii_case(name)))
        };
        elements("key").filter(named).filter_map(|key| key.attribute("id")).collect()
    };
    let data = |element: roxmltree::Node<'_, '_>, keys: &[&str]| {
        let found = element.children().find(|data| data.attribute("key").is_some_and(|key| keys.contains(&key)));
        found?.text().map(str::to_owned)
    };
    let line_ends: Vec<_> = text.match_indices('\n').map(|(at, _)| at).collect();
    let line =
        |element: roxmltree::Node<'_, '_>| line_ends.partition_point(|&end| end < element.range().start) as u32 + 1;
    let (labels, weights) = (keys(&["label", "name"]), keys(&["cost", "weight"]));
    let (mut map, mut places) = (Map::default(), BTreeMap::new());
    for node in elements("node") {
        let id = node.attribute("id").ok_or_else(|| Error::at_line(line(node), "a node needs an `id`"))?;
        if places.insert(id, map.add_router(data(node, &labels).as_deref().unwrap_or(id))).is_some() {
            return Err(Error::at_line(line(node), "another node has this `id`"));
        }
    }
    for edge in elements("edge") {
        let end = |key| {
            let place = edge.attribute(key).and_then(|id| places.get(id).copied());
            place.ok_or_else(|| Error::at_line(line(edge), format!("the edge's `{key}` names no node")))
        };
        let cost = data(edge, &weights).map_or(Ok(1), |weight| cost(&weight, line(edge)))?;
        map.add_link([end("source")?, end("target")?], [cost; 2], line(edge));
    }
    Ok(map)
}

type Row<'a> = (u32, Vec<&'a str>);

/// The rows under a line such as `NODES 87` and the line of column names that follows it.
fn section<'a>(rows: &mut impl Iterator<Item = Row<'a>>, title: &str) -> Result<Vec<Row<'a>>, Error> {
    let (line, words) = rows.next().ok_or_else(|| Error::new(format!("the file ends before `{title}`")))?;
    let count = match words[..] {
        [word, count] if word.eq_ignore_ascii_case(title) => count.parse::<usize>().ok(),
        _ => None,
    };
    let count = count.ok_or_else(|| Error::at_line(line, format!("expected `{title}` and a count")))?;
    rows.next();
    let found: Vec<_> = rows.take(count).collect();
    if found.len() < count {
        return Err(Error::at_line(line, format!("the file ends after {} of these {count} rows", found.len())));
    }
    Ok(found)
}

fn rocketfuel(text: &str) -> Result<Map, Error> {
    let rows = (1..).zip(text.lines()).map(|(line, row)| (line, Vec::from_iter(row.split_whitespace())));
    let mut rows = rows.filter(|(_, words)| !words.is_empty());
    let mut map = Map::default();
    for (_, words) in section(&mut rows, "NODES")? {
        map.add_router(words[0]);
    }
    // Each direction of a link has its own row, which waits here for the other.
    let mut waiting: BTreeMap<[usize; 2], VecDeque<(u16, u32)>> = BTreeMap::new();
    for (line, words) in section(&mut rows, "EDGES")? {
        let [_, from, to, weight, ..] = words[..] else {
            return Err(Error::at_line(line, "expected a label, a source, a destination and a weight"));
        };
        let node = |word: &str| {
            let place = word.parse().ok().filter(|place| *place < map.names.len());
            place.ok_or_else(|| Error::at_line(line, "the edge's source or destination names no node"))
        };
        let (from, to, weight) = (node(from)?, node(to)?, cost(weight, line)?);
        match waiting.get_mut(&[to, from]).and_then(VecDeque::pop_front) {
            Some((first, line)) => map.add_link([to, from], [first, weight], line),
            None => waiting.entry([from, to]).or_default().push_back((weight, line)),
        }
    }
    if let Some((line, _)) = rows.next() {
        return Err(Error::at_line(line, "more rows than `EDGES` counts"));
    }
    for (ends, lone) in waiting {
        lone.into_iter().for_each(|(weight, line)| map.add_link(ends, [weight; 2], line));
    }
    Ok(map)
}
