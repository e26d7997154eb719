//! `protocol ospf` and its areas.

use super::bfd::Profiles;
use super::links::{self, Link, Links};
use super::protocol::Protocol;
use super::selection::Selection;
use super::symbols::Symbols;
use super::tree::Cursor;
use crate::config::Version;
use crate::import::document::{Node, Settings, Why};
use crate::import::interface::area_name;
use crate::import::notes::Notes;
use crate::import::source::{Origin, Outcome};
use crate::net::{AreaId, RouterId};
use serde_json::json;

const EQUAL_PATHS: u32 = 16;
const STUB_COST: u32 = 1000;

pub struct Ospf {
    pub settings: Settings,
    pub links: Links,
    pub is_border: bool,
    /// Its only area is a stub, into which BIRD exports nothing.
    pub is_in_stub: bool,
    /// It sends ranges in place of an area's networks.
    pub has_ranges: bool,
    /// The `area` of an NSSA that it borders.
    pub nssa: Option<Origin>,
}

struct Reader<'r, 'a> {
    ospf: Ospf,
    instance_id: Option<(u32, Origin)>,
    symbols: &'r Symbols<'a>,
    notes: &'r Notes,
}

pub fn read<'a>(
    protocol: &Protocol<'a>,
    version: Version,
    bfd: &Profiles,
    is_bird_1: bool,
    symbols: &Symbols<'a>,
    notes: &Notes,
) -> Outcome<Ospf> {
    let (areas, others): (Vec<Cursor<'a>>, _) = protocol.statements.iter().partition(|it| it.sees("area"));
    let links = Links { version, links: Vec::new(), bfd: bfd.clone(), stub_networks: Vec::new() };
    let ospf = Ospf {
        settings: Settings::default(),
        links,
        is_border: areas.len() > 1,
        is_in_stub: false,
        has_ranges: false,
        nssa: None,
    };
    let mut reader = Reader { ospf, instance_id: None, symbols, notes };
    reader.ospf.settings.set("max-paths", if is_bird_1 { 1 } else { EQUAL_PATHS }, "BIRD's default");
    others.into_iter().try_for_each(|statement| reader.option(statement))?;
    areas.into_iter().try_for_each(|area| reader.area(area))?;
    Ok(reader.ospf)
}

impl<'a> Reader<'_, 'a> {
    fn option(&mut self, mut option: Cursor<'a>) -> Outcome<()> {
        let (symbols, settings, origin) = (self.symbols, &mut self.ospf.settings, option.origin());
        let words = [
            "rfc1583compat",
            "stub router",
            "ecmp",
            "instance id",
            "graceful restart time",
            "graceful restart",
            "merge external",
            "tick",
            "rfc5838",
        ];
        match option.eat_any(&words) {
            Some("rfc1583compat") => {
                if symbols.switch(&mut option)? && self.ospf.links.version == Version::Two {
                    settings.set("rfc1583-compatibility", true, &origin);
                }
            }
            Some("stub router") => {
                if symbols.switch(&mut option)? {
                    settings.section("stub-router").set("always", true, &origin);
                }
            }
            Some("ecmp") => {
                let mut parts = option.rest.splitn(2, |tree| tree.is("limit")).map(|part| option.over(part));
                let is_on = parts.next().map_or(Ok(true), |mut switch| symbols.switch(&mut switch))?;
                let limit = parts.next().map_or(Ok(EQUAL_PATHS), |mut limit| symbols.last_number(&mut limit))?;
                settings.set("max-paths", if is_on { limit.max(1) } else { 1 }, &origin);
            }
            Some("instance id") => self.instance_id = Some((symbols.last_number(&mut option)?, origin)),
            Some("graceful restart time") => {
                settings.section("graceful-restart").set("grace-period", symbols.last_number(&mut option)?, &origin)
            }
            Some("graceful restart") => {
                let helps = option.eat("aware") || symbols.switch(&mut option)?;
                settings.section("graceful-restart").set("helper", helps, &origin);
            }
            Some("merge external") => {
                if !symbols.switch(&mut option)? {
                    self.notes
                        .add(&origin, "left out: crowfly shares a route among equal externals of several routers");
                }
            }
            Some("tick") => {
                if symbols.last_number(&mut option)? != 1 {
                    self.notes.add(&origin, "left out: crowfly calculates at once, and backs off as `spf` says");
                }
            }
            Some(_) => {
                if !symbols.switch(&mut option)? {
                    self.notes.add(&origin, "left out: crowfly always has the address families of RFC 5838");
                }
            }
            None => self.notes.unknown(&origin),
        }
        Ok(())
    }

    fn area(&mut self, mut cursor: Cursor<'a>) -> Outcome<()> {
        cursor.expect("area")?;
        let (symbols, id) = (self.symbols, AreaId(self.symbols.id(&mut cursor)?));
        let (mut area, mut has_summaries, mut has_default) = (Settings::default(), false, false);
        let mut cost = Node::leaf(STUB_COST, "BIRD's default");
        let mut is_type_2 = false;
        for mut item in cursor.block()? {
            let origin = item.origin();
            let words = [
                "stub cost",
                "default cost",
                "default cost2",
                "stub",
                "nssa",
                "summary",
                "default nssa",
                "translator stability",
                "translator",
            ];
            match item
                .eat_any(&words)
                .or_else(|| item.eat_any(&["networks", "external", "stubnet", "interface", "virtual link"]))
            {
                Some(words @ ("stub cost" | "default cost" | "default cost2")) => {
                    (cost, is_type_2) =
                        (Node::leaf(symbols.last_number(&mut item)?, &origin), words == "default cost2");
                }
                Some(kind @ ("stub" | "nssa")) => match symbols.switch(&mut item)? {
                    true => area.set("type", kind, &origin),
                    false => _ = area.remove("type"),
                },
                Some("summary") => has_summaries = symbols.switch(&mut item)?,
                Some("default nssa") => has_default = symbols.switch(&mut item)?,
                Some("translator stability") => self.notes.add(&origin, "left out, as crowfly has no such setting"),
                Some("translator") => {
                    if symbols.switch(&mut item)? {
                        area.set("translator", "always", &origin);
                    }
                }
                Some("networks") => self.ranges(item, &mut area, "ranges")?,
                Some("external") => self.ranges(item, &mut area, "nssa-ranges")?,
                Some("stubnet") => self.stub_network(item, id)?,
                Some("interface") => {
                    let selection = Selection::read(&mut item, symbols, self.notes)?;
                    let options = self.link_options(item)?;
                    self.ospf.links.links.push(Link { area: id, selection, options });
                }
                Some(_) => self.virtual_link(item, &mut area)?,
                None => self.notes.unknown(&origin),
            }
        }
        self.ospf.has_ranges |= self.ospf.is_border && area.has("ranges");
        self.ospf.is_in_stub = !self.ospf.is_border && area.is("type", "stub");
        if self.ospf.is_border && area.has("type") {
            let is_nssa = area.is("type", "nssa");
            if is_nssa {
                self.ospf.nssa = Some(cursor.origin());
            }
            if !has_summaries {
                area.set("no-summary", true, "BIRD's default");
            }
            if is_nssa && has_summaries && !has_default {
                area.set("no-default", true, "BIRD's default");
            } else {
                area.put("default-cost", cost);
            }
            if is_nssa && has_summaries && has_default && !is_type_2 {
                self.notes
                    .add(&cursor.origin(), "the NSSA's default is an external of type 2, where BIRD's was of type 1");
            }
        }
        if !area.is_empty() {
            self.ospf.settings.section("areas").put(&area_name(id), Node::section(area, Why::Unsaid));
        }
        Ok(())
    }

    fn ranges(&self, mut cursor: Cursor<'a>, area: &mut Settings, key: &str) -> Outcome<()> {
        for mut range in cursor.block()? {
            let mut keys = json!({"prefix": self.symbols.prefix(&mut range)?});
            if range.eat("hidden") {
                keys["advertise"] = json!(false);
            } else if range.eat("tag") {
                keys["tag"] = json!(self.symbols.number(&mut range)?);
            }
            range.end()?;
            area.list(key).push(Node::leaf(keys, &range.origin()));
        }
        Ok(())
    }

    fn stub_network(&mut self, mut cursor: Cursor<'a>, area: AreaId) -> Outcome<()> {
        let prefix = self.symbols.prefix(&mut cursor)?;
        let mut keys = json!({"prefix": prefix, "area": area_name(area)});
        for mut option in cursor.block()? {
            match option.eat_any(&["cost", "hidden", "summary"]) {
                Some("cost") => keys["cost"] = json!(self.symbols.last_number(&mut option)?),
                Some(key) => keys[key] = json!(self.symbols.switch(&mut option)?),
                None => self.notes.unknown(&option.origin()),
            }
        }
        if keys["hidden"] != true && keys["summary"] != true {
            self.ospf.links.stub_networks.push((area, prefix));
        }
        self.ospf.settings.list("stub-networks").push(Node::leaf(keys, &cursor.origin()));
        Ok(())
    }

    /// After the interfaces, or after the router at the other end.
    fn link_options(&self, mut cursor: Cursor<'a>) -> Outcome<links::LinkOptions> {
        let own_id =
            if cursor.eat("instance") { Some((self.symbols.number(&mut cursor)?, cursor.origin())) } else { None };
        let mut options = links::options(cursor.block()?, self.ospf.links.version, self.symbols, self.notes)?;
        if let Some((id, origin)) = own_id.as_ref().or(self.instance_id.as_ref()) {
            options.settings.set("instance-id", *id, origin);
        }
        Ok(options)
    }

    fn virtual_link(&self, mut cursor: Cursor<'a>, area: &mut Settings) -> Outcome<()> {
        let mut link = Settings::default();
        link.set("router-id", RouterId(self.symbols.id(&mut cursor)?).to_string(), &cursor.origin());
        let mut options = self.link_options(cursor)?;
        if let Some(origin) = options.settings.remove("transmit-delay").as_ref().and_then(Node::origin) {
            self.notes.add(origin, "left out, as a virtual link of crowfly's has no such setting");
        }
        if !options.must_be_silent {
            link.extend(options.settings);
            area.list("virtual-links").push(Node::section(link, Why::Unsaid));
        }
        Ok(())
    }
}
