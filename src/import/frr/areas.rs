//! The `area` lines of an OSPF process.

use super::key_chains::{KeyChains, LinkKeys, Method, area_method};
use super::lines::{Line, after};
use super::lists::ListKind;
use crate::import::document::{Node, Settings, Why};
use crate::import::notes::Notes;
use crate::import::source::{Origin, Outcome};
use crate::net::RouterId;
use indexmap::IndexMap;
use serde_json::json;

const LINK_TIMERS: [&str; 3] = ["hello-interval", "dead-interval", "retransmit-interval"];

/// They differ in the defaults that they send into areas.
#[derive(Clone, Copy)]
pub enum Daemon<'a> {
    Ios,
    Ospfd,
    /// With the metric of `default-information`, which it gives those defaults too.
    Ospf6d(Option<(u32, &'a Origin)>),
}

#[derive(Default)]
pub struct Area {
    settings: Settings,
    pub authentication: Option<(Method, Origin)>,
    /// By crowfly's key and the kind of list.
    pub filters: IndexMap<(&'static str, ListKind), (String, Origin)>,
    virtual_links: IndexMap<RouterId, (Settings, LinkKeys)>,
    /// The line that asks for a type-7 default.
    nssa_default: Option<Origin>,
}

/// Reads a prefix and its options into a list of ranges.
pub fn range(section: &mut Settings, key: &str, mut words: &[&str], line: &Line, notes: &Notes) -> Outcome<()> {
    let mut keys = json!({"prefix": line.prefix(&mut words)?.trunc()});
    while let Some(word) = words.split_off_first() {
        match *word {
            "advertise" => {}
            "not-advertise" | "no-advertise" => keys["advertise"] = json!(false),
            "cost" | "metric" | "tag" => {
                keys[if *word == "tag" { "tag" } else { "cost" }] =
                    json!(line.number(words.split_off_first().unwrap_or(&""))?);
            }
            _ => {
                notes.add(
                    &line.origin,
                    format!("`{word:.20}` and what follows it are left out, as crowfly's ranges lack it"),
                );
                break;
            }
        }
    }
    section.put_item(key, "prefix", Node::leaf(keys, &line.origin));
    if line.is_negated {
        section.list(key).pop();
    }
    Ok(())
}

impl Area {
    /// After the area's ID.
    pub fn read(&mut self, words: &[&str], line: &Line, is_ios: bool, notes: &Notes) -> Outcome<()> {
        let (origin, is_on) = (&line.origin, !line.is_negated);
        match words {
            [] if !is_on => *self = Self::default(),
            ["range", words @ ..] => {
                range(&mut self.settings, "ranges", words, line, notes)?;
                if is_ios && is_on && !words.contains(&"cost") && !words.contains(&"not-advertise") {
                    notes.add(origin, "IOS gives a range the lowest cost inside it unless told otherwise, and crowfly the highest: set its `cost`");
                }
            }
            ["nssa", "range", words @ ..] => range(&mut self.settings, "nssa-ranges", words, line, notes)?,
            ["stub" | "nssa", "no-summary"] if !is_on => _ = self.settings.remove("no-summary"),
            ["stub" | "nssa"] if !is_on => {
                self.settings.0.retain(|key, _| !["type", "no-summary", "translator"].contains(&key.as_str()))
            }
            [kind @ ("stub" | "nssa"), options @ ..] if is_on => self.set_type(kind, options, line, notes)?,
            ["default-cost", ..] if !is_on => _ = self.settings.remove("default-cost"),
            ["default-cost", cost] => self.settings.set("default-cost", line.number(cost)?, origin),
            ["authentication", words @ ..] => {
                self.authentication = is_on.then_some((area_method(words, line)?, origin.clone()))
            }
            ["filter-list", "prefix", name, "in"] => self.filter(("summaries-in", ListKind::Prefixes), name, line),
            ["filter-list", "prefix", name, "out"] => self.filter(("summaries-out", ListKind::Prefixes), name, line),
            ["import-list", name] => self.filter(("summaries-in", ListKind::Access), name, line),
            ["export-list", name] => self.filter(("summaries-out", ListKind::Access), name, line),
            ["virtual-link", id] if !is_on => _ = self.virtual_links.shift_remove(&line.router_id(id)?),
            ["virtual-link", id, options @ ..] => self.virtual_link(line.router_id(id)?, options, line, notes)?,
            _ => notes.unknown(origin),
        }
        Ok(())
    }

    fn filter(&mut self, key: (&'static str, ListKind), name: &str, line: &Line) {
        self.filters.shift_remove(&key);
        self.filters.extend((!line.is_negated).then(|| (key, (line.typed(name).to_owned(), line.origin.clone()))));
    }

    fn set_type(&mut self, kind: &str, options: &[&str], line: &Line, notes: &Notes) -> Outcome<()> {
        self.settings.set("type", kind, &line.origin);
        if let Some(metric) = after(options, "metric") {
            self.settings.set("default-cost", line.number(metric)?, &line.origin);
        }
        for option in options.iter().filter(|option| option.parse::<u32>().is_err()) {
            match *option {
                _ if option.len() > 4 && "no-summary".starts_with(option) => {
                    self.settings.set("no-summary", true, None)
                }
                "translate-always" | "always" => self.settings.set("translator", "always", &line.origin),
                "default-information-originate" => self.nssa_default = Some(line.origin.clone()),
                "metric-type" if after(options, option) == Some("2") => {}
                "translate-candidate" | "translate" | "type7" | "metric" => {}
                _ => notes.add(&line.origin, format!("`{option:.20}` is left out, as crowfly's areas lack it")),
            }
        }
        Ok(())
    }

    fn virtual_link(&mut self, id: RouterId, mut options: &[&str], line: &Line, notes: &Notes) -> Outcome<()> {
        let (settings, keys) = self.virtual_links.entry(id).or_default();
        settings.default_to("router-id", id.to_string(), &line.origin);
        loop {
            let length = match options {
                [] => return Ok(()),
                [key, ..] if LINK_TIMERS.contains(key) && line.is_negated => {
                    settings.remove(key);
                    return Ok(());
                }
                [key, number, ..] if LINK_TIMERS.contains(key) => {
                    settings.set(key, line.number(number)?, &line.origin);
                    2
                }
                ["transmit-delay", number, ..] => {
                    if *number != "1" {
                        notes
                            .add(&line.origin, "`transmit-delay` is left out, as a virtual link of crowfly's lacks it");
                    }
                    2
                }
                _ => {
                    let length = match options {
                        ["authentication", "message-digest" | "null", ..] => 2,
                        ["authentication", "authentication-key" | "message-digest-key", ..] => 1,
                        _ => options.len(),
                    };
                    if !keys.read(&options[..length], line)? {
                        notes.unknown(&line.origin);
                    }
                    length
                }
            };
            options = &options[length..];
        }
    }

    /// The default that a router of IOS advertises from inside an NSSA, while it has one.
    pub fn default_from_inside(&self) -> Option<Node> {
        let mut settings = Settings::default();
        settings.0.extend(self.settings.0.get("default-cost").map(|cost| ("metric".to_owned(), cost.clone())));
        Some(Node::section(settings, self.nssa_default.as_ref()?))
    }

    /// Its keys, but for the filters. A virtual link is authenticated as the backbone is.
    pub fn section(
        &self,
        is_border: bool,
        daemon: Daemon<'_>,
        backbone: Option<&(Method, Origin)>,
        chains: &KeyChains,
        notes: &Notes,
    ) -> Settings {
        let (mut section, is_ios) = (self.settings.clone(), matches!(daemon, Daemon::Ios));
        let has_plain_nssa = section.is("type", "nssa") && !section.has("no-summary");
        match (&self.nssa_default, daemon) {
            (Some(_), Daemon::Ios) if !is_border => _ = section.remove("default-cost"),
            (Some(origin), _) if !is_border => {
                notes.add(origin, "the default is left out: inside an NSSA, `default-route` advertises one")
            }
            _ if !is_border => {}
            (None, Daemon::Ios) if has_plain_nssa => section.set("no-default", true, "IOS sends an NSSA none"),
            (None, Daemon::Ospf6d(_)) if has_plain_nssa => section.set("no-default", true, "ospf6d sends an NSSA none"),
            (None, Daemon::Ospfd) if has_plain_nssa => section.set("default-summary", true, "as FRR sends it"),
            (_, Daemon::Ospf6d(Some((metric, origin)))) if section.has("type") && !has_plain_nssa && metric != 1 => {
                section.set("default-cost", metric, origin)
            }
            _ => {}
        }
        for (settings, keys) in self.virtual_links.values() {
            let mut link = settings.clone();
            if !is_ios && link.has("hello-interval") {
                link.default_to("dead-interval", 40, "FRR's default on a virtual link");
            }
            if keys.resolve(backbone, chains, notes).write(&mut link, notes) {
                section.list("virtual-links").push(Node::section(link, Why::Unsaid));
            }
        }
        section.drop_empty_lists();
        section
    }
}
