//! Authentication, whose secrets the other daemons cut where crowfly refuses them.

use super::document::{Node, Settings, Why};
use super::notes::Notes;
use super::source::Origin;
use serde_json::json;

/// On a link, or in a chain.
pub const MOST_KEYS: usize = 256;
const PASSWORD_BYTES: usize = 8;
const MD5_BYTES: usize = 16;

#[derive(Clone)]
pub struct Key {
    pub id: u32,
    /// As crowfly names it.
    pub algorithm: String,
    /// `None` if the file has it in a form that cannot be read.
    pub secret: Option<String>,
    /// Keys such as `send-from`, each with a time.
    pub lifetimes: Vec<(&'static str, String)>,
    pub origin: Origin,
}

pub enum Authentication {
    None,
    Password(Key),
    /// The key to send with comes last.
    Keys(Vec<Key>),
    /// It is asked for in a way that crowfly cannot follow, for this reason.
    Impossible(Origin, &'static str),
}

impl Key {
    pub fn new(id: u32, algorithm: &str, secret: Option<String>, origin: &Origin) -> Self {
        Self { id, algorithm: algorithm.to_owned(), secret, lifetimes: Vec::new(), origin: origin.clone() }
    }

    /// The bytes that the old daemon used, if YAML can hold them.
    pub fn secret_within(&self, longest: usize) -> Option<&str> {
        let secret = self.secret.as_deref().filter(|it| !it.is_empty() && !it.contains(char::REPLACEMENT_CHARACTER))?;
        secret.get(..secret.len().min(longest))
    }

    fn node(&self) -> Option<Node> {
        let secret = self.secret_within(if self.algorithm == "md5" { MD5_BYTES } else { usize::MAX })?;
        let mut key = json!({"id": self.id, "algorithm": self.algorithm, "secret": secret});
        for (name, time) in &self.lifetimes {
            key[name] = json!(time);
        }
        Some(Node::leaf(key, &self.origin))
    }
}

impl Authentication {
    /// Returns whether the link may speak. One that was authenticated never speaks without.
    pub fn write(&self, link: &mut Settings, notes: &Notes) -> bool {
        const UNREADABLE: &str = "the secret is empty, is not UTF-8, or is encrypted";
        let mut section = Settings::default();
        let failure = match self {
            Self::None => return true,
            Self::Impossible(origin, cause) => Some((origin, *cause)),
            Self::Password(key) => match key.secret_within(PASSWORD_BYTES) {
                Some(password) => {
                    section.set("password", password, &key.origin);
                    None
                }
                None => Some((&key.origin, UNREADABLE)),
            },
            Self::Keys(keys) => {
                section.list("keys").extend(keys.iter().filter_map(Key::node));
                keys.iter().find(|key| key.node().is_none()).map(|key| (&key.origin, UNREADABLE))
            }
        };
        match failure {
            Some((origin, cause)) => {
                notes
                    .add(origin, format!("{cause}, so OSPF is silent on this link until you give it `authentication`"));
            }
            None => link.put("authentication", Node::section(section, Why::Unsaid)),
        }
        failure.is_none()
    }
}
