//! BIRD's `authentication` and `password`, which OSPF's interfaces, its virtual links and BFD share.

use super::lexer::Kind;
use super::symbols::Symbols;
use super::tree::Cursor;
use super::value::Value;
use crate::import::keys::{Authentication, Key, MOST_KEYS};
use crate::import::notes::Notes;
use crate::import::source::{Origin, Outcome};

const LIFETIMES: [(&str, &[&str]); 6] = [
    ("generate from", &["send-from"]),
    ("generate to", &["send-until"]),
    ("accept from", &["accept-from"]),
    ("accept to", &["accept-until"]),
    ("from", &["send-from", "accept-from"]),
    ("to", &["send-until", "accept-until"]),
];

#[derive(Clone, Default)]
pub struct Passwords {
    /// The words after `authentication`, joined by `-`.
    pub method: Option<(String, Origin)>,
    /// An algorithm is empty unless the file gives one.
    pub keys: Vec<Key>,
}

fn hyphenated(cursor: Cursor<'_>) -> String {
    Vec::from_iter(cursor.rest.iter().map(|word| word.token.text.to_ascii_lowercase())).join("-")
}

impl Passwords {
    /// Returns whether the statement is one of these.
    pub fn read<'a>(&mut self, mut cursor: Cursor<'a>, symbols: &Symbols<'a>, notes: &Notes) -> Outcome<bool> {
        if cursor.eat("authentication") {
            if cursor.rest.iter().any(|tree| tree.token.kind != Kind::Word) {
                return Err(cursor.refuse("a `;` is missing"));
            }
            self.method = Some((hyphenated(cursor), cursor.origin())).filter(|(method, _)| method != "none");
        } else if cursor.eat("passwords") {
            for mut password in cursor.block()? {
                password.expect("password")?;
                self.add(password, symbols, notes)?;
            }
        } else if cursor.eat_any(&["password", "key"]).is_some() {
            self.add(cursor, symbols, notes)?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn add<'a>(&mut self, mut cursor: Cursor<'a>, symbols: &Symbols<'a>, notes: &Notes) -> Outcome<()> {
        cursor.origin().admit(self.keys.len(), MOST_KEYS, "passwords")?;
        let secret = match cursor.take(Kind::Other) {
            Some(digits) => hex::decode(digits.trim_start_matches("hex:").replace(':', ""))
                .ok()
                .and_then(|it| String::from_utf8(it).ok()),
            None => match symbols.value(&mut cursor)? {
                Value::Text(text) => Some(text.to_string()),
                _ => None,
            },
        };
        let mut key = Key::new(self.keys.len() as u32 + 1, "", secret, &cursor.origin());
        for mut option in cursor.block()? {
            if option.eat("id") {
                key.id = symbols.last_number(&mut option)?;
            } else if option.eat("algorithm") {
                key.algorithm = hyphenated(option).replace("keyed-md5", "md5").replace("hmac-sha", "hmac-sha-");
            } else if let Some((_, names)) = LIFETIMES.iter().find(|(words, _)| option.eat(words)) {
                let time = option
                    .take(Kind::Text)
                    .and_then(utc)
                    .ok_or_else(|| option.refuse("this needs a time such as \"2030-01-31 12:00:00\""))?;
                key.lifetimes.extend(names.iter().map(|name| (*name, time.clone())));
                notes.add(&option.origin(), "BIRD reads this in the machine's time zone, and crowfly in UTC");
            } else {
                notes.unknown(&option.origin());
            }
        }
        self.keys.push(key);
        Ok(())
    }

    pub fn for_ospf(&self, is_version_3: bool, notes: &Notes) -> Authentication {
        let Some((method, origin)) = &self.method else {
            self.keys
                .iter()
                .for_each(|key| notes.add(&key.origin, "left out, as BIRD ignores it without `authentication`"));
            return Authentication::None;
        };
        let usual = if is_version_3 { "hmac-sha-256" } else { "md5" };
        let complete = |key: &Key| Key {
            algorithm: if key.algorithm.is_empty() { usual } else { &key.algorithm }.to_owned(),
            ..key.clone()
        };
        let is_foreign =
            |key: &&Key| !key.algorithm.is_empty() && key.algorithm != "md5" && !key.algorithm.starts_with("hmac-sha-");
        match (method.as_str(), self.keys.first(), self.keys.iter().find(is_foreign)) {
            (_, None, _) => Authentication::Impossible(origin.clone(), "there is no password"),
            (.., Some(key)) => {
                Authentication::Impossible(key.origin.clone(), "crowfly has only keyed MD5 and HMAC-SHA")
            }
            ("simple", Some(key), _) => Authentication::Password(key.clone()),
            // Among equals BIRD sends with the first, and crowfly with the last.
            ("cryptographic", ..) => Authentication::Keys(self.keys.iter().rev().map(complete).collect()),
            _ => Authentication::Impossible(origin.clone(), "OSPF has no such authentication"),
        }
    }
}

/// BIRD 1 writes the day first, and BIRD 2 the year.
fn utc(text: &str) -> Option<String> {
    let numbers = text.split(['-', ' ', ':']).map(|part| part.parse::<u16>().ok()).collect::<Option<Vec<_>>>()?;
    let (&[first, month, third], clock) = numbers.split_first_chunk()?;
    let (year, day) = if first > 31 { (first, third) } else { (third, first) };
    let [hour, minute, second] = [0, 1, 2].map(|place| clock.get(place).copied().unwrap_or(0));
    Some(format!("{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}Z"))
}
