//! Asking the running router, and printing a long answer as it comes.

use super::output::{begin_document, print};
use crate::config::KernelTable;
use crate::host::link::find_table;
use crate::host::store::files;
use crate::host::table::Table;
use crate::status::request::{MAX_BODY_BYTES, Reply, Request};
use crate::status::{Pages, Row};
use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::io::{BufRead, BufReader, BufWriter, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

/// Long enough for a reload of the largest file, and for two runs of `drain.command`.
const REPLY_TIMEOUT: Duration = Duration::from_secs(240);
/// Rows of a table that are held in order to align them.
const PAGE: usize = 4096;

#[derive(clap::Args)]
pub struct Socket {
    /// The router's control socket [default: the one of this network namespace, in /run/crowfly]
    #[arg(long, value_name = "PATH", global = true)]
    socket: Option<PathBuf>,
    /// Talk to the router whose `kernel.table` is this VRF or table
    #[arg(long, visible_alias = "table", value_name = "NAME", global = true, conflicts_with = "socket")]
    vrf: Option<KernelTable>,
}

impl Socket {
    /// The same, but for the router of this table unless another is named.
    pub fn or_of(&self, table: &Table) -> Self {
        let own = self.vrf.is_none().then(|| files::default_socket(table));
        Self { socket: self.socket.clone().or(own), vrf: self.vrf.clone() }
    }

    pub fn path(&self) -> Result<PathBuf> {
        Ok(match (&self.socket, &self.vrf) {
            (Some(path), _) => path.clone(),
            (_, Some(name)) => files::default_socket(&find_table(name)?),
            _ => files::default_socket(&Table::MAIN),
        })
    }

    pub fn send(&self, request: &Request) -> Result<BufReader<UnixStream>> {
        let path = self.path()?;
        let mut stream = UnixStream::connect(&path).map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied => {
                anyhow!(
                    "cannot open {}: run as root, as the router's user, or in the group of `control.read-group`",
                    path.display()
                )
            }
            _ => anyhow!(
                "no router answers at {} ({error}): start one with `crowfly run`, or give its --vrf or --socket",
                path.display()
            ),
        })?;
        stream.set_read_timeout(Some(REPLY_TIMEOUT))?;
        match stream.write_all((serde_json::to_string(request)? + "\n").as_bytes()) {
            // A router that hangs up at once has first said why, and that can still be read.
            Err(error) if error.kind() != ErrorKind::BrokenPipe => bail!("the router refused the request: {error}"),
            _ => {}
        }
        Ok(BufReader::new(stream))
    }

    /// The items of the answer, as they come.
    pub fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<impl Iterator<Item = Result<T>> + use<T>> {
        let mut reader = self.send(request)?;
        Ok(std::iter::from_fn(move || next_item(&mut reader).transpose()))
    }

    /// For a request that has a body.
    pub fn ask_with<T: DeserializeOwned>(&self, request: &Request, body: &impl Serialize) -> Result<T> {
        let mut reader = self.send(request)?;
        next_item::<()>(&mut reader)?;
        let line = serde_json::to_string(body)? + "\n";
        ensure!((line.len() as u64) < MAX_BODY_BYTES, "that is more than the limit of {MAX_BODY_BYTES} bytes");
        reader
            .get_ref()
            .write_all(line.as_bytes())
            .map_err(|error| anyhow!("the router refused the request: {error}"))?;
        next_item(&mut reader)?.context("the router gave no answer")
    }

    pub fn ask_one<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        next_item(&mut self.send(request)?)?.context("the router gave no answer")
    }
}

pub fn next_item<T: DeserializeOwned>(reader: &mut impl BufRead) -> Result<Option<T>> {
    let mut line = String::new();
    if reader.read_line(&mut line).map_err(|error| anyhow!("the router stopped answering: {error}"))? == 0 {
        return Err(anyhow!("the router closed the connection before it had answered"));
    }
    match serde_json::from_str(&line).context("the router's answer cannot be read: is it another version?")? {
        Reply::Item(item) => Ok(Some(item)),
        Reply::Error(cause) => Err(anyhow!(cause)),
        Reply::End => Ok(None),
    }
}

/// Prints a JSON list with an item on each line. It is left unclosed if the answer breaks off.
pub fn print_list<T: Serialize>(items: impl Iterator<Item = Result<T>>) -> Result<()> {
    let mut out = BufWriter::new(std::io::stdout().lock());
    let mut is_empty = true;
    for item in items {
        let item = serde_json::to_string(&item?)?;
        begin_document();
        write!(out, "{}\n  {item}", if std::mem::take(&mut is_empty) { "[" } else { "," })?;
    }
    writeln!(out, "{}", if is_empty { "[]" } else { "\n]" })?;
    Ok(out.flush()?)
}

pub fn print_table<T: Row>(mut items: impl Iterator<Item = Result<T>>) -> Result<()> {
    let mut pages = Pages::default();
    let mut page: Vec<T> = items.by_ref().take(PAGE).collect::<Result<_>>()?;
    print(&pages.next(&page))?;
    while page.len() == PAGE {
        page = items.by_ref().take(PAGE).collect::<Result<_>>()?;
        if !page.is_empty() {
            print(&pages.next(&page))?;
        }
    }
    Ok(())
}
