//! Key chains, and the keys that a link has by itself.

use super::blocks::Block;
use super::lines::{Line, after};
use crate::import::keys::{Authentication, Key, MOST_KEYS};
use crate::import::notes::Notes;
use crate::import::source::{Origin, Outcome};
use indexmap::IndexMap;
use std::collections::HashMap;
use std::time::Duration;

const MONTHS: [&str; 12] = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
/// IOS's type 7 hides a secret by an exclusive or with this text, which has long been public.
const TYPE_7_PAD: &[u8] = b"dsfd;kfoA,.iyewrkldJKDHSUBsgvca69834ncxv9873254k;fg87";

/// A secret, after the number that says how IOS has hidden it, if there is one.
pub fn secret(words: &[&str], line: &Line) -> Option<String> {
    match words {
        [plain] | ["0", plain] => Some(line.typed(plain).to_owned()),
        ["7", hidden] => {
            let (start, bytes) = hidden.split_at_checked(2)?;
            let pad = TYPE_7_PAD.iter().cycle().skip(start.parse::<u8>().ok()?.into());
            String::from_utf8(hex::decode(bytes).ok()?.iter().zip(pad).map(|(byte, pad)| byte ^ pad).collect()).ok()
        }
        _ => None,
    }
}

#[derive(Default)]
pub struct KeyChains(HashMap<String, IndexMap<u32, Key>>);

impl KeyChains {
    pub fn add(&mut self, Block { head, lines, .. }: &Block, notes: &Notes) -> Outcome<()> {
        let (chain, mut id) = (self.0.entry(head.typed(head.words()[2]).to_owned()).or_default(), None);
        for line in lines {
            match (&line.words()[..], id.and_then(|id| chain.get_mut(&id)).filter(|_| !line.is_negated)) {
                (["key", number], _) if line.is_negated => _ = chain.swap_remove(&line.number(number)?),
                (["key", number], _) => {
                    line.origin.admit(chain.len(), MOST_KEYS, "keys")?;
                    let number = *id.insert(line.number(number)?);
                    chain.entry(number).or_insert_with(|| Key::new(number, "md5", None, &line.origin));
                }
                (["key-string", words @ ..], Some(key)) => {
                    (key.secret, key.origin) = (secret(words, line), line.origin.clone())
                }
                (["cryptographic-algorithm", name], Some(key)) => (*name).clone_into(&mut key.algorithm),
                ([kind @ ("send-lifetime" | "accept-lifetime"), words @ ..], Some(key)) => {
                    let names = if *kind == "send-lifetime" {
                        ["send-from", "send-until"]
                    } else {
                        ["accept-from", "accept-until"]
                    };
                    let times = lifetime(words.strip_prefix(&["local"]).unwrap_or(words));
                    let times =
                        times.ok_or_else(|| line.origin.refuse("this needs times such as 12:00:00 Jan 31 2030"))?;
                    key.lifetimes.extend(names.into_iter().zip(times));
                    notes.add(&line.origin, "crowfly reads this in UTC, whatever the old router's time zone was");
                }
                _ => notes.unknown(&line.origin),
            }
        }
        Ok(())
    }
}

/// Its start, and its end if it has one.
fn lifetime(words: &[&str]) -> Option<Vec<String>> {
    let time = |[clock, first, second, year]: [&str; 4]| {
        let year = year.parse::<u16>().ok().filter(|year| *year < 9000)?;
        let (day, month) =
            if first.starts_with(|c: char| c.is_ascii_digit()) { (first, second) } else { (second, first) };
        let month = MONTHS.iter().position(|name| month.starts_with(name))? + 1;
        humantime::parse_rfc3339(&format!("{year}-{month:02}-{day:0>2}T{clock:0>8}Z")).ok()
    };
    let (start, rest) = words.split_first_chunk()?;
    let start = time(*start)?;
    let end = match rest {
        ["infinite"] => None,
        ["duration", seconds] => Some(start + Duration::from_secs(seconds.parse::<u32>().ok()?.into())),
        _ => Some(time(rest.try_into().ok()?)?),
    };
    Some([start].into_iter().chain(end).map(|time| humantime::format_rfc3339_seconds(time).to_string()).collect())
}

#[derive(Clone, Debug, PartialEq)]
pub enum Method {
    None,
    Password,
    Digest,
    Chain(String),
    Ipsec,
}

/// What an interface or a virtual link says of authentication. Without a method of its own it has its area's.
#[derive(Clone, Default)]
pub struct LinkKeys {
    method: Option<(Method, Origin)>,
    password: Option<Key>,
    /// The one that was added last is sent.
    keys: IndexMap<u32, Key>,
}

impl LinkKeys {
    /// Returns whether the words are about authentication.
    pub fn read(&mut self, words: &[&str], line: &Line) -> Outcome<bool> {
        let origin = &line.origin;
        let method = match words {
            ["authentication", ..] if line.is_negated => None,
            ["authentication"] => Some(Method::Password),
            ["authentication", "null"] => Some(Method::None),
            ["authentication", "message-digest"] => Some(Method::Digest),
            ["authentication", "key-chain" | "keychain", name] => Some(Method::Chain(line.typed(name).to_owned())),
            ["authentication", "key-id", id, "hash-algo", algorithm, "key", text] => {
                let key = Key::new(line.number(id)?, algorithm, secret(&[text], line), origin);
                self.keys = [(key.id, key)].into();
                Some(Method::Digest)
            }
            ["authentication" | "encryption", "ipsec", ..] => Some(Method::Ipsec),
            ["authentication", ..] => {
                return Err(origin.refuse("this needs `message-digest`, `key-chain`, `null` or nothing"));
            }
            ["authentication-key", text @ ..] => {
                self.password = (!line.is_negated).then(|| Key::new(0, "", secret(text, line), origin));
                return Ok(true);
            }
            ["message-digest-key", id, rest @ ..] => {
                let id = line.parse::<u8>(id, "a key's ID from 1 to 255")?.into();
                self.keys.shift_remove(&id);
                match rest {
                    _ if line.is_negated => {}
                    ["md5", text @ ..] if !text.is_empty() => {
                        _ = self.keys.insert(id, Key::new(id, "md5", secret(text, line), origin))
                    }
                    _ => return Err(origin.refuse("this needs an ID, `md5` and a secret")),
                }
                return Ok(true);
            }
            _ => return Ok(false),
        };
        self.method = method.map(|method| (method, origin.clone()));
        Ok(true)
    }

    pub fn resolve(&self, of_area: Option<&(Method, Origin)>, chains: &KeyChains, notes: &Notes) -> Authentication {
        let method = self.method.as_ref().or(of_area).filter(|(method, _)| *method != Method::None);
        let unused = self.password.iter().filter(|_| method.is_none_or(|it| it.0 != Method::Password));
        for key in unused.chain(self.keys.values().filter(|_| method.is_none_or(|it| it.0 != Method::Digest))) {
            notes.add(&key.origin, "left out, as neither the link nor its area turns this authentication on");
        }
        let Some((method, origin)) = method else { return Authentication::None };
        let keys = match method {
            Method::Ipsec => {
                return Authentication::Impossible(
                    origin.clone(),
                    "crowfly authenticates with keys and not with IPsec",
                );
            }
            Method::Password => self.password.clone().map(Authentication::Password),
            Method::Chain(name) => {
                chains.0.get(name).map(|chain| Authentication::Keys(chain.values().cloned().collect()))
            }
            _ => (!self.keys.is_empty()).then(|| Authentication::Keys(self.keys.values().cloned().collect())),
        };
        keys.unwrap_or_else(|| {
            Authentication::Impossible(origin.clone(), "a link that this covers has no key in the files")
        })
    }
}

/// After `area N authentication`.
pub fn area_method(words: &[&str], line: &Line) -> Outcome<Method> {
    match words {
        [] => Ok(Method::Password),
        ["message-digest"] => Ok(Method::Digest),
        ["ipsec", ..] => Ok(Method::Ipsec),
        _ => after(words, "key-chain")
            .map(|name| Method::Chain(line.typed(name).to_owned()))
            .ok_or_else(|| line.origin.refuse("this needs `message-digest` or nothing")),
    }
}
