//! The files that are read, and the place in them that a setting, a note or a refusal comes from.

use crate::config::yaml::decode_text;
use std::fmt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

/// For all files of one import together, with their includes.
pub const MAX_BYTES: usize = 32 << 20;
const LONGEST_QUOTE: usize = 100;

pub struct File {
    pub path: PathBuf,
    pub bytes: Vec<u8>,
}

/// The files that an `include` can name.
pub trait Includes {
    /// The paths that a path with `*`, `?` or `[…]` stands for, in order.
    fn expand(&self, pattern: &Path) -> Result<Vec<PathBuf>, String>;
    /// It need not return more than one byte beyond [`MAX_BYTES`].
    fn read(&self, path: &Path) -> Result<Vec<u8>, String>;
}

/// Why nothing was translated.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(pub String);

pub type Outcome<T> = Result<T, Refusal>;

/// A file as text, with LF at the end of each line.
pub struct Text {
    pub path: PathBuf,
    pub name: Rc<str>,
    pub content: String,
}

impl Text {
    pub fn decode(file: &File) -> Outcome<Self> {
        let name: Rc<str> = harmless(&file.path.to_string_lossy()).into();
        // The daemons read bytes, so a comment may be in any encoding.
        let content = decode_text(&file.bytes).or_else(|error| match file.bytes.contains(&0) {
            true => Err(error),
            false => decode_text(String::from_utf8_lossy(&file.bytes).as_bytes()),
        });
        let content = content.map_err(|error| Refusal(error.in_file(Path::new(&*name))))?;
        Ok(Self { path: file.path.clone(), name, content })
    }
}

/// A statement of a file. Its text is safe to print, and holds no secret.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Origin {
    pub file: Rc<str>,
    pub line: u32,
    pub text: Rc<str>,
}

impl Origin {
    pub fn new(file: &Rc<str>, line: u32, statement: &str) -> Self {
        let mut text = harmless(&without_secrets(statement));
        if let Some((end, _)) = text.char_indices().nth(LONGEST_QUOTE) {
            text.replace_range(end.., "...");
        }
        Self { file: file.clone(), line, text: text.into() }
    }

    /// Refuses one more of something, if there are already as many as the limit.
    pub fn admit(&self, count: usize, limit: usize, what: &str) -> Outcome<()> {
        if count < limit { Ok(()) } else { Err(self.refuse(format!("more than the limit of {limit} {what}"))) }
    }

    pub fn refuse(&self, cause: impl fmt::Display) -> Refusal {
        Refusal(format!("{self}: {}", harmless(&cause.to_string())))
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}: {}", self.file, self.line, self.text)
    }
}

/// Whether a character could end a line of YAML, drive a terminal or reorder the text around it.
pub fn is_unprintable(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}')
}

pub fn harmless(text: &str) -> String {
    text.chars().map(|c| if is_unprintable(c) { c.escape_default().collect() } else { String::from(c) }).collect()
}

/// Cuts a statement after the first word that a secret may follow. It errs on the side of cutting.
fn without_secrets(statement: &str) -> String {
    let words = Vec::from_iter(statement.split_whitespace().take(LONGEST_QUOTE));
    let lower = Vec::from_iter(words.iter().map(|word| word.to_ascii_lowercase()));
    let has = |wanted: &[&str]| lower.iter().any(|word| wanted.contains(&word.as_str()));
    let has_plain_secrets = has(&["standby", "vrrp", "glbp", "nhrp", "ipsec"]);
    let leads_to_secret = |(place, word): (usize, &String)| {
        let next = lower.get(place + 1).map_or("", String::as_str);
        match word.as_str() {
            "key" => next != "chain",
            "message-digest-key" => next.parse::<u8>().is_err() || lower.get(place + 2).is_none_or(|it| it != "md5"),
            "md5" | "string" | "key-string" | "snmp-server" | "username" | "wpa-psk" => true,
            "authentication" | "encryption" => has_plain_secrets,
            word => {
                let is_key = word.ends_with("-key")
                    || word.starts_with("authentication-k")
                    || word.starts_with("message-digest-");
                is_key || word.contains("://") || ["assw", "pasw", "secret"].iter().any(|part| word.contains(part))
            }
        }
    };
    match lower.iter().enumerate().position(leads_to_secret) {
        Some(place) if lower[place].contains("://") => format!("{} ***", words[..place].join(" ")),
        Some(place) if place + 1 < words.len() => format!("{} ***", words[..=place].join(" ")),
        _ => words.join(" "),
    }
}

/// The mark of a template's language that this text starts with: `{{ x }}`, `{% x %}`, `${x}`, `<%= x %>` or `<name>`.
pub fn template_mark_at(text: &str) -> Option<&'static str> {
    let near = || text.split('\n').next().unwrap_or_default();
    let pairs = [("{{", "}}"), ("{%", ""), ("${", ""), ("<%", "")];
    if let Some((open, _)) = pairs.into_iter().find(|(open, close)| text.starts_with(open) && near().contains(close)) {
        return Some(open);
    }
    let name = text.strip_prefix('<').filter(|name| name.starts_with(char::is_alphabetic))?;
    let after = name.trim_start_matches(|c: char| c.is_alphanumeric() || " _-./".contains(c));
    after.starts_with('>').then_some("<name>")
}

pub fn template_mark_in(text: &str) -> Option<&'static str> {
    let start = &text[..text.floor_char_boundary(1000)];
    start.match_indices(['{', '$', '<']).find_map(|(at, _)| template_mark_at(&start[at..]))
}

pub fn refuse_template(file: &str, line: u32, mark: &str) -> Refusal {
    Refusal(format!("{file}:{line}: `{mark}` marks a template: fill it in, and import the file that the router gets"))
}
