//! `crowfly import`: reads another router's files and this machine's interfaces, and prints their translation.

use super::output::{is_json, print, print_json};
use crate::host::link::Reader;
use crate::host::table::Table;
use crate::import::{self, Device, File, Includes, Language, MAX_BYTES, MachineInterface, Options};
use anyhow::{Context, Result, anyhow};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// The status when something was left out or approximated.
const INCOMPLETE: u8 = 3;
const MOST_MATCHES: usize = 100_000;

#[derive(clap::Args)]
pub struct Args {
    /// The files of one router, such as frr.conf, or zebra.conf and ospfd.conf. `-` is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Their language, if it is not told correctly
    #[arg(long, value_name = "LANGUAGE", ignore_case = true)]
    from: Option<Language>,
    /// The folder that stands for / in BIRD's includes
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
    /// Do not look at this machine's interfaces, as it is not the router
    #[arg(long)]
    offline: bool,
    /// Translate this VRF in place of the default one
    #[arg(long, value_name = "NAME")]
    vrf: Option<String>,
    /// Linux's name for an interface of IOS, as in Gi0/1=eth1. It may be repeated
    #[arg(long, value_name = "OLD=NEW", value_parser = rename)]
    rename: Vec<(String, String)>,
}

fn rename(text: &str) -> Result<(String, String), String> {
    let (old, new) = text.split_once('=').ok_or("write it as in Gi0/1=eth1")?;
    match new.parse()? {
        crate::config::Selector::Name(new) => Ok((old.to_owned(), new)),
        _ => Err(format!("{new:?} is not the name of one interface")),
    }
}

fn bounded(source: impl Read) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes).map(|_| bytes)
}

fn read_file(path: &Path) -> Result<File> {
    if path == Path::new("-") {
        return Ok(File {
            path: "stdin".into(),
            bytes: bounded(std::io::stdin()).context("cannot read standard input")?,
        });
    }
    let bytes = std::fs::File::open(path).and_then(bounded);
    Ok(File { path: path.to_owned(), bytes: bytes.with_context(|| format!("cannot read {}", path.display()))? })
}

struct Disk;

impl Includes for Disk {
    fn expand(&self, pattern: &Path) -> Result<Vec<PathBuf>, String> {
        // As in a shell, `*` leaves out hidden files, and `**` is no more than `*`.
        let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
        let mut pattern = pattern.to_string_lossy().into_owned();
        while pattern.contains("**") {
            pattern = pattern.replace("**", "*");
        }
        let paths = glob::glob_with(&pattern, options).map_err(|error| error.msg.to_owned())?.take(MOST_MATCHES);
        let paths = paths.collect::<Result<Vec<_>, _>>().map_err(|error| error.to_string())?;
        Ok(paths.into_iter().filter(|path| !path.is_dir()).collect())
    }

    fn read(&self, path: &Path) -> Result<Vec<u8>, String> {
        // A pipe or a terminal would keep the import waiting.
        let open = |is_file| {
            if is_file { std::fs::File::open(path) } else { Err(std::io::Error::other("it is not a plain file")) }
        };
        let bytes = path.metadata().and_then(|it| open(it.is_file())).and_then(bounded);
        bytes.map_err(|error| format!("cannot read {}: {error}", path.display()))
    }
}

fn machine() -> Result<Vec<MachineInterface>> {
    let all = Reader::new(&Table::MAIN)
        .read()
        .context("cannot read this machine's interfaces: --offline does without them")?;
    let describe = |link: &crate::net::Link| {
        let traits = all.traits.get(&link.index);
        let device = match traits.and_then(|traits| traits.kind.as_deref()) {
            None => Device::Hardware,
            Some("bridge") => Device::Bridge,
            Some(_) => Device::Other,
        };
        let is_part =
            traits.is_some_and(|it| it.master.is_some() || (crate::plan::is_vrrp(link, it) && it.parent.is_some()));
        // The file is to last, so an address counts also while it is being checked for duplicates.
        let addresses = [&link.addresses[..], &link.tentative].concat();
        MachineInterface { link: crate::net::Link { addresses, ..link.clone() }, device, is_part }
    };
    Ok(all.links.values().filter(|link| link.outside.is_none()).map(describe).collect())
}

/// Says what to do instead, if a file that crowfly could not read as its own is another router's.
pub fn explain_foreign(path: &Path, error: anyhow::Error) -> anyhow::Error {
    let file = path.is_file().then(|| read_file(path).ok()).flatten();
    file.as_ref().and_then(import::advice_for).map_or(error, |advice| anyhow!(advice))
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let files = args.files.iter().map(|path| read_file(path)).collect::<Result<Vec<_>>>()?;
    let machine = if args.offline || args.vrf.is_some() { None } else { Some(machine()?) };
    let options = Options {
        language: args.from,
        root: args.root.clone(),
        vrf: args.vrf.clone(),
        machine,
        renames: args.rename.clone(),
    };
    let translation = import::translate(&files, &options, &Disk)?;
    if is_json() {
        print_json(&translation)?;
    } else {
        print(&translation.yaml)?;
        let notes = String::from_iter(translation.notes.iter().map(|note| format!("{note}\n")));
        let _ = std::io::stderr().write_all(notes.as_bytes());
    }
    Ok(if translation.notes.is_empty() { ExitCode::SUCCESS } else { ExitCode::from(INCOMPLETE) })
}
