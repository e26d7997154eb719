//! `crowfly capture`.

use super::client::{Socket, next_item};
use super::pcapng::Writer;
use crate::status::request::{Copies, PacketCopy, Request, Selection};
use crate::status::{packet, printable};
use anyhow::{Context, Result};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

#[derive(clap::Args)]
pub struct Args {
    /// Write pcapng to this file, or with `-` to standard output, instead of a line for each packet
    #[arg(long, short, value_name = "FILE")]
    write: Option<PathBuf>,
    /// Stop after this many packets
    #[arg(long, short, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    socket: Socket,
}

fn open(path: Option<&Path>) -> Result<Box<dyn Write>> {
    let Some(path) = path.filter(|path| *path != "-") else { return Ok(Box::new(std::io::stdout())) };
    let file = std::fs::File::options().write(true).create(true).truncate(true).mode(0o600).open(path);
    Ok(Box::new(file.with_context(|| format!("cannot write {}", path.display()))?))
}

fn line(packet: &PacketCopy) -> String {
    let time = humantime::format_rfc3339_micros(SystemTime::UNIX_EPOCH + Duration::from_nanos(packet.time));
    let (what, details) = (packet::summary(&packet.frame), packet::details(&packet.frame));
    if super::output::is_json() {
        let mut json = serde_json::json!(packet);
        (json["time"], json["summary"]) = (time.to_string().into(), (what + &details).into());
        return json.to_string() + "\n";
    }
    format!("{time} {} {what} length {} {}{details}\n", printable(&packet.interface), packet.length, packet.fate())
}

pub fn run(args: &Args) -> Result<()> {
    let mut reader = args.socket.send(&Request::Capture(args.selection.clone()))?;
    reader.get_ref().set_read_timeout(None)?;
    let mut batches = std::iter::from_fn(|| next_item::<Copies>(&mut reader).transpose());
    // The file is touched only once the router has agreed.
    batches.next().transpose()?;
    let (mut output, mut bytes) = (open(args.write.as_deref())?, Vec::new());
    let mut pcapng = args.write.is_some().then(|| Writer::new(&mut bytes));
    let (mut left, mut has_warned) = (args.count.unwrap_or(u64::MAX), false);
    let _ = writeln!(std::io::stderr(), "capturing; Ctrl-C ends it");
    loop {
        // Whole packets at once, so that the file is valid whenever this is interrupted.
        output.write_all(&std::mem::take(&mut bytes))?;
        output.flush()?;
        let Some(copies) = (left > 0).then(|| batches.next()).flatten().transpose()? else { return Ok(()) };
        for packet in copies.packets.iter().take(left as usize) {
            left -= 1;
            match &mut pcapng {
                Some(pcapng) => pcapng.add(packet, &mut bytes),
                None => bytes.extend(line(packet).bytes()),
            }
        }
        if copies.lost > 0 && !std::mem::replace(&mut has_warned, true) {
            let _ = writeln!(
                std::io::stderr(),
                "packets come faster than they can be written, so some are missing: narrow the filter"
            );
        }
    }
}
