//! Reads BIRD 1, 2 and 3.
//!
//! `lexer`, `tree` and `syntax` are the grammar, and `symbols` and `value` the constants. `protocol` reads what all
//! protocols share, and `ospf`, `statics` and `bfd` their own blocks. BIRD has no `redistribute`: routes flow from
//! protocol to protocol through tables and filters. `walk` runs one filter, `flows` follows the routes, and `exchange`
//! turns what arrives into crowfly's keys.

mod bfd;
mod exchange;
mod flows;
mod lexer;
mod links;
mod ospf;
mod passwords;
mod protocol;
mod selection;
mod statics;
mod symbols;
mod syntax;
mod tree;
mod value;
mod walk;

use super::document::Why;
use super::language::Language;
use super::notes::Notes;
use super::options::Options;
use super::policy::Budget;
use super::router::{Identity, Router};
use super::source::{Includes, Origin, Outcome, Text};
use crate::config::Version;
use crate::net::{Family, LinkKind, RouterId, ipv4};
use flows::Speaker;
use lexer::{Kind, Lexer, Token};
use protocol::{Blocks, Protocol};
use selection::Selection;
use std::rc::Rc;
use symbols::Symbols;
use tree::{Cursor, Tree};

/// Statements that say how the daemon logs and runs, or that only declare a name.
const WITHOUT_EFFECT: [&str; 24] = [
    "log",
    "debug",
    "timeformat",
    "watchdog",
    "mrtdump",
    "eval",
    "table",
    "ipv4",
    "ipv6",
    "roa",
    "roa4",
    "roa6",
    "flow4",
    "flow6",
    "vpn4",
    "vpn6",
    "aspa",
    "mpls",
    "listen bgp",
    "graceful restart wait",
    "hostname",
    "threads",
    "thread group",
    "cli",
];

/// Each file is that of one daemon. Returns the language of the first.
pub fn read(texts: &[Text], options: &Options, includes: &dyn Includes, router: &mut Router) -> Outcome<Language> {
    let languages =
        texts.iter().map(|text| read_daemon(text, options, includes, router)).collect::<Outcome<Vec<_>>>()?;
    Ok(languages.first().copied().unwrap_or(Language::Bird))
}

fn read_daemon(text: &Text, options: &Options, includes: &dyn Includes, router: &mut Router) -> Outcome<Language> {
    let (notes, budget): (Rc<Notes>, Rc<Budget>) = (router.notes.clone(), router.budget.clone());
    let mut lexer = Lexer::new(includes, options.root.as_deref(), &notes);
    lexer.read(text, 0)?;
    if let Some(Origin { file, line, text }) = &lexer.missing {
        router.why_no_ospf =
            format!(", and `{text}` at {file}:{line} could not be read (--root names a folder that stands for /)");
    }
    let trees = tree::group(lexer.tokens)?;
    let mut file = TopLevel {
        symbols: Symbols::new(lexer.missing, &budget),
        blocks: Blocks::default(),
        router_id: None,
        id_from: None,
    };
    tree::statements(&trees)?.into_iter().try_for_each(|statement| file.statement(statement, &notes))?;

    let language = options
        .language
        .filter(|it| *it != Language::Bird)
        .unwrap_or_else(|| version_of(&file.blocks, &trees, &text.name));
    let family = [(Language::Bird1, Family::Ipv4), (Language::Bird6, Family::Ipv6)]
        .into_iter()
        .find(|it| it.0 == language)
        .map(|it| it.1);
    let mut protocols = Vec::new();
    for block in std::mem::take(&mut file.blocks.protocols) {
        let protocol = Protocol::read(block, family, &file.symbols, &notes)?;
        match (protocol.vrf, options.vrf.as_deref()) {
            _ if protocol.is_disabled
                && matches!(&*protocol.kind, "ospf" | "static")
                && !protocol.statements.is_empty() =>
            {
                notes.add(&protocol.origin, "left out, as it is disabled");
            }
            _ if protocol.is_disabled => {}
            (Some(own), wanted) if wanted != Some(own) => {
                notes.add(
                    &protocol.origin,
                    format!("left out, as a VRF needs its own file: import it with --vrf {own}"),
                );
                router.why_no_ospf = format!(" here: try --vrf {}", super::source::harmless(own));
            }
            (None, Some(_)) if protocol.kind == "ospf" => {
                notes.add(&protocol.origin, "left out, as it is outside the VRF")
            }
            _ => protocols.push(protocol),
        }
    }
    let mut profiles = Vec::new();
    for protocol in &protocols {
        match protocol.kind.as_str() {
            "bfd" => profiles.extend(bfd::read(protocol, &file.symbols, &notes)?),
            "device" => {
                let unknown = protocol.statements.iter().filter(|it| !it.sees("scan"));
                unknown.for_each(|it| notes.add(&it.origin(), "left out: an interface's `address` says which one OSPF speaks from"));
            }
            "ospf" | "static" | "kernel" | "direct" | "pipe" => {}
            "radv" | "rpki" | "mrt" | "bmp" => notes.add(&protocol.origin, "keep BIRD for it, without its OSPF"),
            _ => notes.add(&protocol.origin, "keep BIRD for it, without its OSPF: its kernel protocol must `learn` crowfly's routes and export only BIRD's own"),
        }
    }
    let mut speakers = Vec::new();
    for protocol in protocols.iter().filter(|protocol| protocol.kind == "ospf") {
        let Some(channel) = protocol.channels.first() else { continue };
        let version = if protocol.is_version_3 { Version::Three(channel.family) } else { Version::Two };
        if version.family() != channel.family || protocol.channels.len() > 1 {
            return Err(protocol.origin.refuse("OSPF takes one channel, and `ospf v2` only `ipv4`"));
        }
        let ospf = ospf::read(protocol, version, &profiles, family.is_some(), &file.symbols, &notes)?;
        let identity = Identity {
            wanted_name: protocol.name.clone(),
            version,
            router_id: file.router_id(protocol, options, &notes),
            distance: flows::distance(channel.preference.unwrap_or(flows::OSPF_PREFERENCE), &protocol.origin, &notes),
            origin: protocol.origin.clone(),
        };
        let place = router.add_instance(identity, Box::new(ospf.links))?;
        router.instances[place].settings.extend(ospf.settings);
        let ospf::Ospf { is_border, is_in_stub, has_ranges, nssa, .. } = ospf;
        speakers.push(Speaker { place, protocol, channel, is_border, is_in_stub, has_ranges, nssa });
    }
    let flows = flows::Flows::new(&protocols, &file.symbols, &notes, family.is_some())?;
    exchange::translate(&flows, &speakers, options.vrf.is_some(), router)?;
    Ok(language)
}

/// BIRD 1 has no channels, and a daemon for each family.
fn version_of(blocks: &Blocks<'_>, trees: &[Tree], name: &str) -> Language {
    let protocols = || blocks.protocols.iter();
    if protocols().any(|block| block.has_bird_2_syntax())
        || !protocols().any(|block| block.needs_channel()) && !name.contains("bird6")
    {
        return Language::Bird;
    }
    let has_ipv6 = |token: &Token| matches!(token.kind, Kind::Address(address) if address.is_ipv6());
    let is_ipv6 = name.rsplit('/').next().is_some_and(|name| name.contains("bird6"))
        || trees.iter().any(|tree| tree.has(&has_ipv6));
    if is_ipv6 { Language::Bird6 } else { Language::Bird1 }
}

struct TopLevel<'a> {
    symbols: Symbols<'a>,
    blocks: Blocks<'a>,
    router_id: Option<(RouterId, Origin)>,
    id_from: Option<Selection>,
}

impl<'a> TopLevel<'a> {
    fn statement(&mut self, mut cursor: Cursor<'a>, notes: &Notes) -> Outcome<()> {
        match cursor.eat_any(&[
            "protocol",
            "template",
            "define",
            "filter",
            "function",
            "attribute",
            "router id from",
            "router id",
        ]) {
            Some(word @ ("protocol" | "template")) => {
                return self.blocks.add(cursor, word == "template", &self.symbols);
            }
            Some("define") => return self.symbols.define(cursor),
            Some("filter" | "function") => return self.symbols.add_routine(cursor),
            Some("attribute") => self.symbols.attributes.extend(syntax::declared(std::mem::take(&mut cursor.rest))),
            Some("router id from") => self.id_from = Some(Selection::read(&mut cursor, &self.symbols, notes)?),
            Some(_) => self.router_id = Some((RouterId(self.symbols.id(&mut cursor)?), cursor.origin())),
            None => {
                let swallows = |pair: &[Tree]| (pair[0].is("router") && pair[1].is("id")) || pair[0].is("define");
                let has_block = cursor.rest.last().is_some_and(|last| last.is("{"));
                if cursor.rest.windows(2).any(swallows)
                    || (has_block && cursor.rest.iter().any(|tree| tree.is("protocol")))
                {
                    return Err(cursor.refuse("a `;` is missing"));
                }
                if cursor.eat_any(&WITHOUT_EFFECT).is_none() {
                    notes.unknown(&cursor.origin());
                }
                return Ok(());
            }
        }
        cursor.end()
    }

    /// Without one in the file BIRD takes the lowest address, and crowfly the highest.
    fn router_id(&self, protocol: &Protocol<'_>, options: &Options, notes: &Notes) -> Option<(RouterId, Why)> {
        if let Some((id, origin)) = protocol.router_id.as_ref().or(self.router_id.as_ref()) {
            return Some((*id, origin.into()));
        }
        let links = options.machine.iter().flatten().map(|interface| &interface.link).filter(|link| link.enabled);
        let addresses =
            links.flat_map(|link| link.routable_addresses(Family::Ipv4).map(move |address| (link, address)));
        let candidates = addresses.filter(|(link, address)| match &self.id_from {
            Some(selection) => selection.has(&link.name, address),
            None => link.kind != LinkKind::Loopback && !address.is_link_local(),
        });
        let lowest = candidates.filter_map(|(_, address)| ipv4(address.local)).min();
        if lowest.is_none() {
            let origin = self.id_from.as_ref().map_or(&protocol.origin, |selection| &selection.origin);
            notes.add(
                origin,
                "the router ID may change, as BIRD takes the lowest address and crowfly the highest: set `router-id`",
            );
        }
        Some((lowest?.into(), "the lowest address, as BIRD chooses it".into()))
    }
}
