//! An explanation as text.

use super::{Evidence, Exit, Explanation, Loser};
use crate::status::table::{Row, printable, table, text};
use std::fmt;

impl Row for Exit {
    fn headings() -> &'static [&'static str] {
        &["LEAVES BY", "VIA", "MAC", "PORT", "NOTE"]
    }

    fn cells(&self) -> Vec<String> {
        let notes = [(self.backup, "backup"), (self.failed, "failed, and already avoided")];
        vec![
            self.hop.interface.clone(),
            self.hop.via.map_or("on link".to_owned(), |via| via.to_string()),
            self.mac.clone().unwrap_or("unresolved".to_owned()),
            self.port.clone().unwrap_or("none: the kernel sends".to_owned()),
            notes.iter().filter(|note| note.0).map(|note| note.1).collect::<Vec<_>>().join(", "),
        ]
    }
}

impl Row for Loser {
    fn headings() -> &'static [&'static str] {
        &["OTHER ROUTE", "TYPE", "DISTANCE", "COST", "NEXT HOPS", "INSTANCE", "LOSES BECAUSE"]
    }

    fn cells(&self) -> Vec<String> {
        let route = &self.route;
        vec![
            route.prefix.to_string(),
            route.r#type.to_string(),
            route.distance.to_string(),
            route.cost_text(),
            route.hops_text(),
            text(&route.instance),
            self.lost_because.clone(),
        ]
    }
}

impl Row for Evidence {
    fn headings() -> &'static [&'static str] {
        &["LSA", "ADV ROUTER", "AREA", "PREFIX", "COST", "INSTANCE", "VERDICT"]
    }

    fn cells(&self) -> Vec<String> {
        let lsa = &self.lsa.lsa;
        vec![
            format!("{} {}", lsa.type_name(), lsa.id),
            lsa.advertising_router.to_string(),
            text(&self.lsa.area),
            self.prefix.to_string(),
            text(&self.cost),
            text(&self.lsa.instance),
            self.lost_because.clone().unwrap_or("OSPF's best".to_owned()),
        ]
    }
}

fn section<R: Row>(f: &mut fmt::Formatter<'_>, rows: &[R]) -> fmt::Result {
    if rows.is_empty() { Ok(()) } else { write!(f, "\n{}", table(rows)) }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = text(&self.topology.as_ref().map(|name| format!(" in topology {name}")));
        let subject = self.prefix.map_or(self.address.to_string(), |prefix| prefix.to_string());
        match &self.route {
            None => writeln!(f, "{subject} has no route{place}")?,
            Some(route) => write!(f, "{subject}{place} takes\n\n{}", table(std::slice::from_ref(route)))?,
        }
        section(f, &self.exits)?;
        section(f, &self.steps)?;
        section(f, self.source_check.as_slice())?;
        section(f, &self.filters)?;
        for (index, path) in self.paths.iter().enumerate() {
            let steps: Vec<_> = path.steps.iter().map(|step| format!("{} ({})", step.name, step.cost)).collect();
            writeln!(f, "{}path in area {}: {}", if index == 0 { "\n" } else { "" }, path.area, steps.join(" > "))?;
        }
        section(f, &self.lsas)?;
        section(f, &self.policies)?;
        section(f, &self.losers)?;
        self.kernel_path.iter().try_for_each(|line| writeln!(f, "\nnote: the kernel handles {}", printable(line)))?;
        self.problems.iter().try_for_each(|problem| writeln!(f, "\nnote: {}", printable(problem)))
    }
}
