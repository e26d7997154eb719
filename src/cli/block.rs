//! `crowfly block` and `crowfly unblock`.

use super::client::Socket;
use super::output::{report, warn};
use crate::config::parse_prefixes;
use crate::config::yaml::{MAX_FILE_BYTES, decode_text};
use crate::net::MOST_BLOCKS;
use crate::status::blocks::Changed;
use crate::status::request::Request;
use crate::status::{counted, span};
use anyhow::{Context, Result, anyhow, ensure};
use ipnet::IpNet;
use std::io::{IsTerminal, Read};
use std::path::Path;

#[derive(clap::Args)]
struct Prefixes {
    /// An address, a prefix or a range. With - or with none, a list is read from standard input
    #[arg(value_name = "PREFIX")]
    words: Vec<String>,
}

#[derive(clap::Args)]
pub struct Block {
    #[command(flatten)]
    prefixes: Prefixes,
    /// For how long, such as 90 (seconds), 15min or 1h [default: until `unblock`]
    #[arg(long = "for", value_name = "TIME", value_parser = duration_ms)]
    for_ms: Option<u64>,
    #[command(flatten)]
    socket: Socket,
}

#[derive(clap::Args)]
pub struct Unblock {
    #[command(flatten)]
    prefixes: Prefixes,
    /// Every block
    #[arg(long, conflicts_with = "words")]
    all: bool,
    #[command(flatten)]
    socket: Socket,
}

fn duration_ms(text: &str) -> Result<u64, &'static str> {
    let seconds = super::time::seconds(text).filter(|seconds| (1.0..=315_576_000.0).contains(seconds));
    seconds.map(|it| (it * 1000.0) as u64).ok_or("give from 1 second to 10 years, such as 15min, 1h or 7d")
}

fn from_input() -> Result<Vec<IpNet>> {
    let (name, mut bytes) = ("standard input", Vec::new());
    std::io::stdin().take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes).context("cannot read standard input")?;
    let text = decode_text(&bytes).map_err(|error| anyhow!(error.in_file(Path::new(name))))?;
    parse_prefixes(&text, MOST_BLOCKS).map_err(|cause| anyhow!("{name}, line {cause}"))
}

impl Prefixes {
    fn read(&self) -> Result<Vec<IpNet>> {
        ensure!(
            !self.words.is_empty() || !std::io::stdin().is_terminal(),
            "name a prefix, or give a list on standard input"
        );
        let mut lines = Vec::<String>::new();
        for word in self.words.iter().filter(|word| *word != "-") {
            // No host has an address that starts like a mask.
            match lines
                .last_mut()
                .filter(|_| word.starts_with("255.") || (word.starts_with("0.") && !word.contains('/')))
            {
                Some(address) => *address += &format!(" {word}"),
                None => lines.push(word.clone()),
            }
        }
        let parse = |line: &String| {
            parse_prefixes(line, MOST_BLOCKS).map_err(|cause| anyhow!(cause.trim_start_matches("1: ").to_owned()))
        };
        let mut prefixes = lines.iter().map(parse).collect::<Result<Vec<_>>>()?.concat();
        if self.words.is_empty() || self.words.iter().any(|word| word == "-") {
            prefixes.extend(from_input()?);
        }
        ensure!(!prefixes.is_empty(), "the list has no prefix");
        ensure!(
            prefixes.len() <= MOST_BLOCKS,
            "the list has more than the limit of {MOST_BLOCKS} prefixes: use a filter with a prefix set"
        );
        Ok(prefixes)
    }
}

fn name(prefixes: &[IpNet], count: usize) -> String {
    if let [only] = prefixes { only.to_string() } else { counted(count, "prefix") }
}

fn conclude(changed: &Changed, what: &str, remark: &str) -> Result<()> {
    changed.warnings.iter().for_each(|warning| warn(warning));
    let remark = if changed.unchanged > 0 { format!(" ({} {remark})", changed.unchanged) } else { String::new() };
    report(changed, &format!("{what}{remark}; {} in all\n", counted(changed.total, "block")))
}

pub fn block(args: &Block) -> Result<()> {
    let prefixes = args.prefixes.read()?;
    let changed: Changed = args.socket.ask_with(&Request::Block { for_ms: args.for_ms }, &prefixes)?;
    let term = args.for_ms.map_or("until `unblock`".to_owned(), |ms| format!("for {}", span(ms / 1000)));
    conclude(
        &changed,
        &format!("blocked {} {term}", name(&prefixes, changed.changed + changed.unchanged)),
        "blocked already",
    )
}

pub fn unblock(args: &Unblock) -> Result<()> {
    let prefixes = (!args.all).then(|| args.prefixes.read()).transpose()?;
    let changed: Changed = args.socket.ask_with(&Request::Unblock, &prefixes)?;
    conclude(
        &changed,
        &format!("unblocked {}", name(&prefixes.unwrap_or_default(), changed.changed)),
        "more had no block",
    )
}
