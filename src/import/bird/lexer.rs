//! Splits BIRD's files into tokens, and puts the tokens of each included file in place of its `include`.

use crate::import::notes::Notes;
use crate::import::source::{File, Includes, MAX_BYTES, Origin, Outcome, Refusal, Text};
use crate::import::source::{refuse_template, template_mark_at, template_mark_in};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};
use std::rc::Rc;

/// As in BIRD.
const DEEPEST_INCLUDE: usize = 8;
const MOST_FILES: usize = 10_000;
const MOST_TOKENS: usize = 5_000_000;
const LONGEST_TOKEN: usize = 4096;
const OPERATORS: [&str; 9] = ["!=", "!~", "<=", ">=", "&&", "||", "..", "->", "++"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Word,
    /// Its text is without the quotes.
    Text,
    Number(u32),
    Address(IpAddr),
    /// A key in hexadecimal, a MAC address, a route distinguisher or the like.
    Other,
    Sign,
}

#[derive(Clone, Debug)]
pub struct Token {
    pub kind: Kind,
    pub text: Rc<str>,
    pub file: Rc<str>,
    pub line: u32,
    pub follows_space: bool,
}

impl Token {
    pub fn is(&self, word: &str) -> bool {
        matches!(self.kind, Kind::Word | Kind::Sign) && self.text.eq_ignore_ascii_case(word)
    }

    pub fn refuse(&self, cause: &str) -> Refusal {
        Refusal(format!("{}:{}: {cause}", self.file, self.line))
    }
}

pub struct Lexer<'a> {
    includes: &'a dyn Includes,
    root: Option<&'a Path>,
    notes: &'a Notes,
    pub tokens: Vec<Token>,
    /// The first include that could not be read, which may explain a missing name.
    pub missing: Option<Origin>,
    files: usize,
    bytes: usize,
}

impl<'a> Lexer<'a> {
    pub fn new(includes: &'a dyn Includes, root: Option<&'a Path>, notes: &'a Notes) -> Self {
        Self { includes, root, notes, tokens: Vec::new(), missing: None, files: 0, bytes: 0 }
    }

    pub fn read(&mut self, text: &Text, depth: usize) -> Outcome<()> {
        let (mut rest, mut line, start) = (text.content.as_str(), 1, self.tokens.len());
        loop {
            let refuse = |line: u32, cause: &str| Refusal(format!("{}:{line}: {cause}", text.name));
            let blank =
                blank_length(rest).map_err(|at| refuse(line + lines_in(&rest[..at]), "this comment never ends"))?;
            (line, rest) = (line + lines_in(&rest[..blank]), &rest[blank..]);
            if rest.is_empty() {
                return Ok(());
            }
            if let Some(mark) = template_mark_at(&rest[..rest.floor_char_boundary(200)]) {
                return Err(refuse_template(&text.name, line, mark));
            }
            let (kind, content, length) = next_token(rest).map_err(|cause| refuse(line, &cause))?;
            let is_prose = |it: &Token| {
                ["description", "print", "printn", "accept", "reject", ",", "password"].iter().any(|word| it.is(word))
            };
            let is_blank =
                |mark: &&str| !self.tokens.last().is_some_and(is_prose) || (*mark == "{{" && content.starts_with(mark));
            if let Some(mark) = template_mark_in(content).filter(|_| kind == Kind::Text).filter(is_blank) {
                return Err(refuse_template(&text.name, line, mark));
            }
            if length > LONGEST_TOKEN {
                return Err(refuse(
                    line,
                    &format!("a word or a text is longer than {LONGEST_TOKEN} bytes: is a quote missing?"),
                ));
            }
            if self.tokens.len() == MOST_TOKENS {
                return Err(refuse(line, &format!("more than the limit of {MOST_TOKENS} words and signs")));
            }
            self.tokens.push(Token {
                kind,
                text: content.into(),
                file: text.name.clone(),
                line,
                follows_space: blank > 0,
            });
            (line, rest) = (line + lines_in(&rest[..length]), &rest[length..]);
            if let [.., word, name, end] = &self.tokens[start..]
                && word.is("include")
                && name.kind == Kind::Text
                && end.is(";")
            {
                let origin = Origin::new(&text.name, word.line, &format!("include \"{}\"", name.text));
                let path = self.path_of(&name.text, &text.path);
                self.tokens.truncate(self.tokens.len() - 3);
                self.include(&path, &origin, depth + 1)?;
            }
        }
    }

    fn path_of(&self, name: &str, including: &Path) -> PathBuf {
        match self.root {
            Some(root) if name.starts_with('/') => root.join(name.trim_start_matches('/')),
            _ => including.with_file_name(name),
        }
    }

    fn include(&mut self, path: &Path, origin: &Origin, depth: usize) -> Outcome<()> {
        if depth > DEEPEST_INCLUDE {
            return Err(origin
                .refuse(format!("includes are nested more than {DEEPEST_INCLUDE} deep: does a file include itself?")));
        }
        let paths = match origin.text.contains(['*', '?', '[']) {
            true => self.includes.expand(path).map_err(|cause| origin.refuse(cause))?,
            false => vec![path.to_owned()],
        };
        self.files += paths.len().max(1);
        if self.files > MOST_FILES {
            return Err(origin.refuse(format!("more than the limit of {MOST_FILES} included files")));
        }
        for path in paths {
            match self.includes.read(&path) {
                Ok(bytes) => {
                    self.bytes += bytes.len();
                    if self.bytes > MAX_BYTES {
                        return Err(
                            origin.refuse(format!("the includes are larger than the limit of {} MiB", MAX_BYTES >> 20))
                        );
                    }
                    self.read(&Text::decode(&File { path, bytes })?, depth)?;
                }
                Err(cause) => {
                    let remedy = if path.is_absolute() && self.root.is_none() {
                        " (--root names a folder that stands for /)"
                    } else {
                        ""
                    };
                    self.notes.add(origin, format!("all that it holds is left out: {cause}{remedy}"));
                    self.missing.get_or_insert_with(|| origin.clone());
                }
            }
        }
        Ok(())
    }
}

fn lines_in(text: &str) -> u32 {
    text.bytes().filter(|byte| *byte == b'\n').count() as u32
}

/// The length of the spaces and comments that a text starts with, or the start of a comment that never ends.
fn blank_length(text: &str) -> Result<usize, usize> {
    let mut rest = text;
    loop {
        rest = rest.trim_start();
        let at = text.len() - rest.len();
        if rest.starts_with('#') {
            rest = rest.split_once('\n').map_or("", |(_, after)| after);
        } else if let Some(comment) = rest.strip_prefix("/*") {
            rest = comment.split_once("*/").ok_or(at)?.1;
        } else {
            return Ok(at);
        }
    }
}

/// Its kind, its text and its length in the file.
fn next_token(text: &str) -> Result<(Kind, &str, usize), String> {
    let run = |is_part: fn(char) -> bool| &text[..text.find(|c| !is_part(c)).unwrap_or(text.len())];
    let whole = |kind, length| Ok((kind, &text[..length], length));
    let first = text.chars().next().unwrap_or_default();
    if first == '"' || first == '\'' {
        let content = text[1..].split_once(first).ok_or("this quote is never closed")?.0;
        return Ok((if first == '"' { Kind::Text } else { Kind::Word }, content, content.len() + 2));
    }
    if let Some((address, length)) = address_at(&text[..text.floor_char_boundary(48)]) {
        return whole(Kind::Address(address), length);
    }
    let bytes = if first.is_ascii_hexdigit() { run(|c| c.is_ascii_hexdigit() || c == ':') } else { "" };
    if bytes.matches(':').count() > 1 {
        return whole(Kind::Other, bytes.len());
    }
    if text.starts_with("hex:") {
        return whole(Kind::Other, run(|c| c.is_ascii_alphanumeric() || c == ':').len());
    }
    let word = run(|c| c.is_ascii_alphanumeric() || c == '_');
    if first.is_ascii_digit() {
        let number = word.strip_prefix("0x").map_or_else(|| word.parse(), |digits| u32::from_str_radix(digits, 16));
        return whole(number.map_or(Kind::Other, Kind::Number), word.len());
    }
    match OPERATORS.iter().find(|operator| text.starts_with(**operator)) {
        _ if !word.is_empty() => whole(Kind::Word, word.len()),
        Some(operator) => whole(Kind::Sign, operator.len()),
        None if "{}()[];:,.=<>~!+-*/%?&|".contains(first) => whole(Kind::Sign, 1),
        None if first == '`' => Err("a command in backticks is not run: put its output in its place".to_owned()),
        None if first == '$' => {
            Err("`$` marks a template: fill it in, and import the file that the router gets".to_owned())
        }
        None => Err(format!("BIRD has no `{}` outside quotes and comments", first.escape_default())),
    }
}

fn address_at(text: &str) -> Option<(IpAddr, usize)> {
    let run = |is_part: fn(char) -> bool| &text[..text.find(|c| !is_part(c)).unwrap_or(text.len())];
    // A dot may also start a method, as in `10.0.0.1.mask(8)`, or a range.
    let dotted = run(|c| c.is_ascii_digit() || c == '.');
    let quad = &dotted[..dotted.match_indices('.').nth(3).map_or(dotted.len(), |(at, _)| at)];
    if let Ok(address) = quad.parse::<Ipv4Addr>() {
        return Some((address.into(), quad.len()));
    }
    let forms = [run(|c| c.is_ascii_hexdigit() || c == ':' || c == '.'), run(|c| c.is_ascii_hexdigit() || c == ':')];
    forms.into_iter().find_map(|form| Some((form.parse::<Ipv6Addr>().ok()?.into(), form.len())))
}
