//! Finding the circles of imports among the files and subfolders of each folder.

use crate::modules::{Crate, Segments, joined};
use std::collections::{BTreeMap, BTreeSet, VecDeque};

/// For each member of a folder, the members that it depends on, each with one example.
pub type Graph = BTreeMap<String, BTreeMap<String, String>>;

impl Crate {
    /// The dependencies within each folder.
    pub fn graphs(&self) -> BTreeMap<Segments, Graph> {
        let mut graphs = BTreeMap::<Segments, Graph>::new();
        for (from, module) in &self.modules {
            for path in &module.used {
                let Some((to, item)) = self.resolve(from, path) else {
                    continue;
                };
                let names_own_folder = item.is_none() && from.starts_with(&to);
                if names_own_folder || self.modules[&to].file == module.file {
                    continue;
                }
                let depth = from.iter().zip(&to).take_while(|(a, b)| a == b).count();
                let member = |path: &Segments| path.get(depth).map_or("mod.rs", |m| m).to_string();
                let target = joined(&to, item.as_slice()).join("::");
                (graphs.entry(from[..depth].to_vec()).or_default())
                    .entry(member(from))
                    .or_default()
                    .entry(member(&to))
                    .or_insert_with(|| format!("{} uses {target}", module.file));
            }
        }
        graphs
    }

    /// Describes enough circles to name every member of a folder that is in one.
    pub fn circles(&self) -> Vec<String> {
        let mut reports = Vec::new();
        for (folder, graph) in self.graphs() {
            let folder = joined(&["src".into()], &folder).join("/");
            let mut named = BTreeSet::new();
            for start in graph.keys() {
                if !named.contains(start.as_str())
                    && let Some(circle) = shortest_circle(&graph, start)
                {
                    let steps: String =
                        (circle.windows(2)).map(|step| format!("\n    {}", graph[step[0]][step[1]])).collect();
                    reports.push(format!("{folder}: {}{steps}", circle.join(" -> ")));
                    named.extend(circle);
                }
            }
        }
        reports
    }
}

fn shortest_circle<'a>(graph: &'a Graph, start: &'a str) -> Option<Vec<&'a str>> {
    let mut seen = BTreeSet::new();
    let mut queue = VecDeque::from([vec![start]]);
    while let Some(walk) = queue.pop_front() {
        for next in graph.get(*walk.last()?).into_iter().flat_map(BTreeMap::keys) {
            let longer = [&walk[..], &[next.as_str()]].concat();
            if next == start {
                return Some(longer);
            }
            if seen.insert(next) {
                queue.push_back(longer);
            }
        }
    }
    None
}
