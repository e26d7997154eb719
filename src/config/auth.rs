//! OSPF passwords and keys.

use super::values::Date;
use super::version::Version;
use super::yaml::{Error, KeyPath};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, Serializer};
use std::path::{Path, PathBuf};

/// Returns the text of a file that holds a secret, or why it cannot be read.
pub type SecretReader<'a> = &'a dyn Fn(&Path) -> Result<String, String>;

const MASK: &str = "********";

/// Text that prints and serialises as a mask.
#[derive(Clone, PartialEq, Eq, Deserialize)]
pub struct Secret(String);

impl Secret {
    pub fn expose(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(MASK)
    }
}

impl Serialize for Secret {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(MASK)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case", default)]
pub struct Authentication {
    pub password: Option<Secret>,
    pub password_file: Option<PathBuf>,
    pub keys: Vec<Key>,
    /// Only in OSPFv2: the 64-bit sequence numbers of RFC 7474, which the neighbors must use too.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub extended_sequence: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct Key {
    pub id: u32,
    pub algorithm: Algorithm,
    pub secret: Option<Secret>,
    pub secret_file: Option<PathBuf>,
    pub send_from: Option<Date>,
    pub send_until: Option<Date>,
    pub accept_from: Option<Date>,
    pub accept_until: Option<Date>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Algorithm {
    #[serde(rename = "md5")]
    Md5,
    #[serde(rename = "hmac-sha-1")]
    HmacSha1,
    #[serde(rename = "hmac-sha-256")]
    HmacSha256,
    #[serde(rename = "hmac-sha-384")]
    HmacSha384,
    #[serde(rename = "hmac-sha-512")]
    HmacSha512,
}

impl Key {
    /// `date` is in seconds since 1970.
    pub fn is_accepted(&self, date: u64) -> bool {
        self.accept_from.is_none_or(|from| from.0 <= date) && self.accept_until.is_none_or(|until| date < until.0)
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        (self.id, self.algorithm, &self.secret) == (other.id, other.algorithm, &other.secret)
    }
}

impl Authentication {
    /// RFC 7166 §3 and §4.3, RFC 7474 §3.
    pub(super) fn check_for(&self, version: Version, place: &KeyPath<'_>) -> Result<(), Error> {
        let (name, highest_id) = match (version, self.extended_sequence) {
            (Version::Two, false) => (None, u8::MAX.into()),
            (Version::Two, true) => (Some("`extended-sequence`"), u32::MAX),
            (Version::Three(_), false) => (Some("OSPFv3"), u16::MAX.into()),
            (Version::Three(_), true) => return Err(place.at("extended-sequence").error("OSPFv3 always has this")),
        };
        let lacks = |place: KeyPath<'_>, is_asked: bool, what: &str| match name.filter(|_| is_asked) {
            Some(name) => Err(place.error(format!("{name} has no {what}"))),
            None => Ok(()),
        };
        lacks(place.clone(), self.password.is_some(), "passwords: give `keys`")?;
        self.keys.iter().enumerate().try_for_each(|(index, key)| {
            let place = place.at("keys").at(index);
            place.at("id").within(key.id, 0, highest_id)?;
            lacks(place.at("algorithm"), key.algorithm == Algorithm::Md5, "MD5: use hmac-sha-256")
        })
    }

    pub(super) fn complete(&mut self, place: &KeyPath<'_>, read: SecretReader<'_>) -> Result<(), Error> {
        let has_password = self.password.is_some() || self.password_file.is_some();
        place.require(has_password == self.keys.is_empty(), "give either `password` or `keys`")?;
        if has_password {
            load(&mut self.password, self.password_file.as_deref(), "password", 8, place, read)?;
        }
        let mut ids = std::collections::BTreeSet::new();
        for (index, key) in self.keys.iter_mut().enumerate() {
            let place = place.at("keys").at(index);
            place.at("id").require(ids.insert(key.id), "another key has this ID")?;
            let longest = if key.algorithm == Algorithm::Md5 { 16 } else { 1024 };
            load(&mut key.secret, key.secret_file.as_deref(), "secret", longest, &place, read)?;
            for (from, until, name) in
                [(key.send_from, key.send_until, "send-until"), (key.accept_from, key.accept_until, "accept-until")]
            {
                place.at(name).require(until.is_none() || from < until, "the key's lifetime ends before it starts")?;
            }
        }
        Ok(())
    }
}

/// Makes sure that `secret` is set, from `file` if need be, and that it fits its field in the packet.
pub(super) fn load(
    secret: &mut Option<Secret>,
    file: Option<&Path>,
    key: &str,
    longest: usize,
    place: &KeyPath<'_>,
    read: SecretReader<'_>,
) -> Result<(), Error> {
    let file_key = format!("{key}-file");
    place.require(secret.is_some() != file.is_some(), &format!("give either `{key}` or `{file_key}`"))?;
    let place = place.at(if file.is_some() { &file_key } else { key });
    if let Some(file) = file {
        let text = read(file).map_err(|cause| place.error(cause))?;
        *secret = Some(Secret(text.trim_end_matches('\n').to_owned()));
    }
    let length = secret.as_ref().map_or(0, |secret| secret.0.len());
    place.require((1..=longest).contains(&length), &format!("the {key} must be 1 to {longest} bytes long"))
}
