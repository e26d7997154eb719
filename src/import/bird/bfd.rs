//! `protocol bfd`, whose timers OSPF's interfaces take.

use super::passwords::Passwords;
use super::protocol::Protocol;
use super::selection::Selection;
use super::symbols::Symbols;
use super::tree::Cursor;
use crate::import::document::{Node, Settings};
use crate::import::notes::Notes;
use crate::import::source::Outcome;
use serde_json::json;

/// For the interfaces that each selection has.
pub type Profiles = Vec<(Selection, Settings)>;

const INTERVAL_MS: u32 = 100;

pub fn defaults() -> Settings {
    let mut settings = Settings::default();
    settings.set("multiplier", 5, "BIRD's default");
    settings
}

pub fn read<'a>(protocol: &Protocol<'a>, symbols: &Symbols<'a>, notes: &Notes) -> Outcome<Profiles> {
    let mut profiles = Vec::new();
    for mut cursor in protocol.statements.iter().copied() {
        if cursor.eat("interface") {
            profiles.push((Selection::read(&mut cursor, symbols, notes)?, profile(cursor.block()?, symbols, notes)?));
        } else {
            notes.add(&cursor.origin(), "left out, as crowfly runs BFD only with its OSPF neighbors");
        }
    }
    Ok(profiles)
}

fn profile<'a>(options: Vec<Cursor<'a>>, symbols: &Symbols<'a>, notes: &Notes) -> Outcome<Settings> {
    let (mut settings, mut passwords, mut receiving) = (defaults(), Passwords::default(), None);
    for mut option in options {
        let origin = option.origin();
        match option.eat_any(&[
            "interval",
            "min tx interval",
            "min rx interval",
            "idle tx interval",
            "multiplier",
            "passive",
        ]) {
            Some("interval" | "min tx interval") => {
                settings.set("interval-ms", milliseconds(option, symbols)?, &origin)
            }
            Some("min rx interval") => receiving = Some((milliseconds(option, symbols)?, origin)),
            Some("multiplier") => settings.set("multiplier", symbols.last_number(&mut option)?, &origin),
            Some("passive") => settings.set("passive", symbols.switch(&mut option)?, &origin),
            Some(_) => notes.add(&origin, "left out: crowfly sends once a second while a session is down"),
            None if passwords.read(option, symbols, notes)? => {}
            None => notes.unknown(&origin),
        }
    }
    let sending = settings.number("interval-ms").unwrap_or(INTERVAL_MS.into());
    if let Some((receiving, origin)) = receiving.filter(|(receiving, _)| u64::from(*receiving) != sending) {
        notes.add(&origin, "crowfly has one interval for both directions, and takes the longer");
        if u64::from(receiving) > sending {
            settings.set("interval-ms", receiving, &origin);
        }
    }
    if let Some((method, origin)) = &passwords.method {
        let longest = if method.ends_with("sha1") { 20 } else { 16 };
        let keys = passwords
            .keys
            .iter()
            .rev()
            .map(|key| Node::leaf(json!({"id": key.id, "secret": key.secret_within(longest)}), &key.origin));
        let authentication = settings.section("authentication");
        authentication.set("algorithm", method.as_str(), origin);
        authentication.list("keys").extend(keys);
    }
    Ok(settings)
}

fn milliseconds<'a>(mut cursor: Cursor<'a>, symbols: &Symbols<'a>) -> Outcome<u32> {
    // BIRD lets the unit touch the number.
    let joined = cursor.take(super::lexer::Kind::Other).and_then(|text| humantime::parse_duration(text).ok());
    let time = match joined {
        Some(time) => u32::try_from(time.as_millis()).unwrap_or(u32::MAX),
        None => match (symbols.number(&mut cursor)?, cursor.eat_any(&["s", "ms", "us"])) {
            (seconds, Some("s")) => seconds.saturating_mul(1000),
            (milliseconds, Some("ms")) => milliseconds,
            (microseconds, Some(_)) => microseconds.div_ceil(1000),
            (_, None) => return Err(cursor.refuse("this needs a unit: `s`, `ms` or `us`")),
        },
    };
    cursor.end().map(|()| time)
}
