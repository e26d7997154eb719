//! What all of BIRD's protocols share: a name, a template, and channels that join them to tables through filters.

use super::lexer::Kind;
use super::symbols::{Routine, Symbols};
use super::syntax::{self, Action, Statement};
use super::tree::{Cursor, Tree};
use crate::import::notes::Notes;
use crate::import::policy::Budget;
use crate::import::source::{Origin, Outcome};
use crate::net::{Family, RouterId};
use std::collections::HashMap;
use std::rc::Rc;

/// The kinds whose blocks are read. Of the others, only the channels' tables matter.
const TRANSLATED: [&str; 7] = ["ospf", "static", "kernel", "direct", "device", "pipe", "bfd"];

#[derive(Clone)]
pub enum Filter<'a> {
    All,
    None,
    /// With its name, if it has one.
    Rules(Rc<Routine<'a>>, Option<&'a str>),
}

#[derive(Clone)]
pub struct Channel<'a> {
    pub family: Family,
    pub table: &'a str,
    pub import: (Filter<'a>, Origin),
    pub export: (Filter<'a>, Origin),
    pub preference: Option<u32>,
}

/// A block as it stands in the file, after the statements of its template.
#[derive(Clone)]
pub struct Block<'a> {
    pub kind: String,
    pub name: String,
    is_version_3: Option<bool>,
    pub statements: Vec<Cursor<'a>>,
    origin: Origin,
}

#[derive(Default)]
pub struct Blocks<'a> {
    pub protocols: Vec<Block<'a>>,
    named: HashMap<String, Block<'a>>,
    counts: HashMap<String, usize>,
}

impl<'a> Blocks<'a> {
    /// After `protocol` or `template`.
    pub fn add(&mut self, mut cursor: Cursor<'a>, is_template: bool, symbols: &Symbols<'a>) -> Outcome<()> {
        let (kind, origin) = (cursor.name()?.to_ascii_lowercase(), cursor.origin());
        let mut is_version_3 = cursor.eat_any(&["v2", "v3", "ng"]).map(|version| version == "v3");
        let name = match cursor.sees("from") {
            true => None,
            false => cursor.take(Kind::Word),
        };
        let name = name.map_or_else(|| self.made_up_name(&kind), str::to_owned);
        let mut statements = Vec::new();
        if cursor.eat("from") {
            let parent = cursor.name()?;
            match self.named.get(parent) {
                Some(parent) => {
                    (statements, is_version_3) = (parent.statements.clone(), is_version_3.or(parent.is_version_3))
                }
                None if TRANSLATED.contains(&&*kind) => return Err(symbols.undefined(parent, &origin)),
                None => {}
            }
        }
        if !cursor.sees("{") {
            return Err(cursor.refuse("a `{` is missing"));
        }
        statements.extend(cursor.block()?);
        symbols.budget.spend(statements.len() * Budget::STEP).map_err(|cause| origin.refuse(cause))?;
        let block = Block { kind, name: name.clone(), is_version_3, statements, origin };
        self.protocols.extend((!is_template).then(|| block.clone()));
        self.named.insert(name, block);
        Ok(())
    }

    /// As BIRD makes them, for filters that test `proto`.
    fn made_up_name(&mut self, kind: &str) -> String {
        let count = self.counts.entry(kind.to_owned()).or_default();
        loop {
            *count += 1;
            if !self.named.contains_key(&format!("{kind}{count}")) {
                return format!("{kind}{count}");
            }
        }
    }
}

impl Block<'_> {
    pub fn has_bird_2_syntax(&self) -> bool {
        self.is_version_3.is_some() || self.statements.iter().any(|it| it.sees("ipv4") || it.sees("ipv6"))
    }

    /// BIRD 2 wants a channel in each of these.
    pub fn needs_channel(&self) -> bool {
        let has_filter = || self.statements.iter().any(|it| it.sees("import") || it.sees("export"));
        matches!(&*self.kind, "kernel" | "static") || (self.kind != "pipe" && has_filter())
    }
}

pub struct Protocol<'a> {
    pub kind: String,
    pub name: String,
    pub is_version_3: bool,
    pub channels: Vec<Channel<'a>>,
    /// The statements that are the kind's own.
    pub statements: Vec<Cursor<'a>>,
    pub router_id: Option<(RouterId, Origin)>,
    pub vrf: Option<&'a str>,
    pub is_disabled: bool,
    pub origin: Origin,
}

impl<'a> Protocol<'a> {
    /// `family` is that of BIRD 1, which has one for the whole file and no channels.
    pub fn read(block: Block<'a>, family: Option<Family>, symbols: &Symbols<'a>, notes: &Notes) -> Outcome<Self> {
        let Block { kind, name, is_version_3, statements, origin } = block;
        let is_version_3 = is_version_3.unwrap_or(family == Some(Family::Ipv6));
        let reader = ChannelReader { symbols, notes, is_translated: TRANSLATED.contains(&&*kind) };
        let new_channel = |own: Family| Channel {
            family: own,
            table: if family.is_some() { "master" } else { ["master4", "master6"][usize::from(own == Family::Ipv6)] },
            import: (Filter::All, origin.clone()),
            export: (if kind == "pipe" && family.is_none() { Filter::All } else { Filter::None }, origin.clone()),
            preference: None,
        };
        let mut implied = new_channel(family.unwrap_or(if is_version_3 { Family::Ipv6 } else { Family::Ipv4 }));
        let (mut channels, mut own) = (Vec::<Channel<'a>>::new(), Vec::new());
        let (mut router_id, mut vrf, mut is_disabled) = (None, None, false);
        for mut cursor in statements {
            if let Some(word) = cursor.eat_any(&["ipv4", "ipv6"]) {
                // Others, such as `ipv4 multicast`, carry no plain routes.
                if cursor.take(Kind::Word).is_some() && cursor.rest.iter().all(|rest| rest.is("{")) {
                    if reader.is_translated {
                        notes.add(&cursor.origin(), "left out, as crowfly has only plain unicast routes");
                    }
                    continue;
                }
                let family = if word == "ipv4" { Family::Ipv4 } else { Family::Ipv6 };
                let mut channel =
                    channels.extract_if(.., |it| it.family == family).next().unwrap_or_else(|| new_channel(family));
                for item in cursor.block()? {
                    if !reader.item(item, &mut channel)? && reader.is_translated {
                        notes.unknown(&item.origin());
                    }
                }
                channels.push(channel);
            } else if cursor.eat("disabled") {
                is_disabled = symbols.switch(&mut cursor)?;
            } else if reader.is_translated && cursor.eat("router id") {
                router_id = Some((RouterId(symbols.id(&mut cursor)?), cursor.origin()));
                cursor.end()?;
            } else if cursor.eat("vrf") {
                vrf = cursor.take(Kind::Text);
            } else if cursor.eat_any(&["description", "debug", "mrtdump"]).is_none()
                && !reader.item(cursor, &mut implied)?
            {
                own.push(cursor);
            }
        }
        let has_own_filter = !matches!((&implied.import.0, &implied.export.0), (Filter::All, Filter::None));
        if family.is_none()
            && has_own_filter
            && reader.is_translated
            && kind != "pipe"
            && (kind != "ospf" || !channels.is_empty())
        {
            return Err(origin.refuse("since BIRD 2, `import` and `export` belong in an `ipv4` or `ipv6` channel"));
        }
        if channels.is_empty() && (family.is_some() || kind == "ospf" || kind == "pipe") {
            channels.push(implied);
        }
        Ok(Self { kind, name, is_version_3, channels, statements: own, router_id, vrf, is_disabled, origin })
    }
}

struct ChannelReader<'r, 'a> {
    symbols: &'r Symbols<'a>,
    notes: &'r Notes,
    is_translated: bool,
}

impl<'a> ChannelReader<'_, 'a> {
    /// Returns whether the statement is a channel's.
    fn item(&self, mut cursor: Cursor<'a>, channel: &mut Channel<'a>) -> Outcome<bool> {
        if cursor.eat("table") {
            // MRT takes a pattern.
            if self.is_translated || cursor.take(Kind::Text).is_none() {
                channel.table = cursor.name()?;
            }
        } else if !self.is_translated {
            if cursor.eat("import none") {
                channel.import.0 = Filter::None;
            } else if cursor.eat("preference") {
                channel.preference = self.symbols.number(&mut cursor).ok();
            }
            return Ok(true);
        } else if cursor.eat_any(&["import limit", "export limit", "receive limit"]).is_some() {
            self.notes.add(&cursor.origin(), "left out: `max-prefixes` and `max-lsas` are crowfly's limits");
            return Ok(true);
        } else if cursor
            .eat_any(&["import keep filtered", "import table", "export table", "debug", "rpki reload"])
            .is_some()
        {
            return Ok(true);
        } else if cursor.eat("preference") {
            channel.preference = Some(self.symbols.number(&mut cursor)?);
        } else if cursor.eat("import") {
            channel.import = (self.filter(&mut cursor)?, cursor.origin());
        } else if cursor.eat("export") {
            channel.export = (self.filter(&mut cursor)?, cursor.origin());
        } else {
            return Ok(false);
        }
        cursor.end().map(|()| true)
    }

    fn filter(&self, cursor: &mut Cursor<'a>) -> Outcome<Filter<'a>> {
        let origin = cursor.origin();
        match cursor.eat_any(&["all", "none", "where", "filter"]) {
            Some("all") => Ok(Filter::All),
            Some("none") => Ok(Filter::None),
            Some("where") => {
                let statement = |action| Statement { action, origin: origin.clone() };
                let arm = (syntax::expression(cursor)?, origin.clone(), vec![statement(Action::Accept)]);
                Ok(Filter::Rules(
                    Routine::of_statements(vec![statement(Action::If(vec![arm], Vec::new()))]).into(),
                    None,
                ))
            }
            Some(_) => match cursor.group("{") {
                Some(inside) => inline(inside),
                None => {
                    let name = cursor.name()?;
                    let filter =
                        self.symbols.routines.get(name).ok_or_else(|| self.symbols.undefined(name, &origin))?;
                    Ok(Filter::Rules(filter.clone(), Some(name)))
                }
            },
            None => Err(cursor.refuse("this takes `all`, `none`, `where` or `filter`")),
        }
    }
}

fn inline(inside: &[Tree]) -> Outcome<Filter<'_>> {
    Ok(Filter::Rules(Routine::of_statements(syntax::body(inside)?).into(), None))
}
