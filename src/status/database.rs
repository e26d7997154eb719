//! The link-state databases, a slice at a time.

use super::LsaView;
use super::filter::{Filter, admits, label};
use super::table::{Row, printable, text};
use crate::net::{AreaId, Time};
use crate::ospf::claims::networks;
use crate::ospf::database::{Entry, Position, Scope};
use crate::ospf::wire::destination;
use crate::routing::{Named, Router};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use std::fmt;

/// A slice ends once the LSAs that it looked at come to this many bytes: some 450 externals.
const SLICE_BYTES: usize = 16 << 10;

/// An instance's slot, and an LSA of that instance.
pub(super) type Cursor = (u8, Position);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredLsa {
    #[serde(flatten)]
    pub lsa: LsaView,
    /// Absent for an LSA that is flooded through the whole domain.
    pub area: Option<AreaId>,
    /// For an LSA that is flooded on one link.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub interface: Option<String>,
    /// For a summary or an external.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prefix: Option<IpNet>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub instance: Option<String>,
}

impl StoredLsa {
    pub(super) fn new(named: &Named, scope: Scope, entry: &Entry, now: Time, detail: bool) -> Self {
        let (area, interface) = match scope {
            Scope::Link(id) => named.ospf.interface(id).map(|link| (link.area(), link.name().to_owned())).unzip(),
            Scope::Area(area) => (Some(area), None),
            Scope::As => (None, None),
        };
        let lsa = if detail {
            LsaView::from(&entry.current(now))
        } else {
            LsaView::of_header(entry.lsa.version(), &entry.header(now))
        };
        Self { lsa, area, interface, prefix: destination(&entry.lsa), instance: label(named) }
    }
}

/// The LSAs after `cursor`, which is left at the last one looked at, or at `None` when there are no more.
pub(super) fn slice(
    router: &Router,
    now: Time,
    filter: &Filter,
    detail: bool,
    cursor: &mut Option<Cursor>,
) -> Result<Vec<StoredLsa>, String> {
    let (start, mut views, mut bytes) = (cursor.take(), Vec::new(), 0);
    let ahead = |slot: u8| start.is_none_or(|(first, _)| slot >= first);
    for (slot, named) in filter.instances(router)?.into_iter().filter(|(slot, _)| ahead(*slot)) {
        let position = start.filter(|(first, _)| *first == slot).map(|(_, position)| position);
        for (scope, key, entry) in named.ospf.database().after(position) {
            let wanted = admits(filter.ls_type, key.ls_type.to_wire(entry.lsa.version()))
                && admits(filter.advertising_router, key.advertising_router)
                && filter.address.is_none_or(|address| networks(&entry.lsa).iter().any(|held| held.contains(&address)))
                && filter.prefix.is_none_or(|outer| networks(&entry.lsa).iter().any(|inner| outer.contains(inner)));
            let view = wanted.then(|| StoredLsa::new(named, scope, entry, now, detail));
            views.extend(view.filter(|view| admits(filter.area, view.area)));
            bytes += entry.lsa.size();
            if bytes >= SLICE_BYTES {
                *cursor = Some((slot, (scope, key)));
                return Ok(views);
            }
        }
    }
    Ok(views)
}

impl Row for StoredLsa {
    fn headings() -> &'static [&'static str] {
        &["AREA", "TYPE", "ID", "ADV ROUTER", "AGE", "SEQUENCE", "CHECKSUM", "PREFIX", "INTERFACE", "INSTANCE"]
    }

    fn cells(&self) -> Vec<String> {
        vec![
            self.area.map_or("AS".to_owned(), |area| area.to_string()),
            self.lsa.type_name().to_owned(),
            self.lsa.id.to_string(),
            self.lsa.advertising_router.to_string(),
            self.lsa.age.to_string(),
            format!("{:#010x}", self.lsa.sequence),
            format!("{:#06x}", self.lsa.checksum),
            text(&self.prefix),
            text(&self.interface),
            text(&self.instance),
        ]
    }
}

/// The header and the place on one line, and the body indented below.
impl fmt::Display for StoredLsa {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let places = [
            self.area.map(|area| format!(", area {area}")),
            self.interface.as_ref().map(|name| format!(", on {}", printable(name))),
            self.instance.as_ref().map(|name| format!(", instance {name}")),
        ];
        writeln!(f, "{}{}", self.lsa, places.into_iter().flatten().collect::<String>())?;
        self.lsa.details().iter().try_for_each(|line| writeln!(f, "    {line}"))
    }
}
