//! FRR's `bfd` block, whose profiles OSPF's interfaces name.

use super::blocks::Block;
use crate::import::document::Settings;
use crate::import::notes::Notes;
use crate::import::source::{Origin, Outcome};
use std::collections::HashMap;

const INTERVAL_MS: u32 = 300;

pub fn profiles(block: &Block, notes: &Notes) -> Outcome<HashMap<String, Settings>> {
    let mut profiles = HashMap::new();
    for lines in block
        .lines
        .chunk_by(|_, next| !["profile", "peer"].contains(&next.words()[0]) || next.indent > block.lines[0].indent)
    {
        let ["profile", name] = lines[0].words()[..] else {
            notes.add(
                &lines[0].origin,
                "left out, as crowfly runs BFD only with its OSPF neighbors, by their interface's timers",
            );
            continue;
        };
        let (mut profile, mut intervals) = (Settings::default(), [INTERVAL_MS; 2]);
        let mut timed: Option<&Origin> = None;
        for line in lines[1..].iter().filter(|line| !line.is_negated) {
            match line.words()[..] {
                [kind @ ("receive-interval" | "transmit-interval"), time] => {
                    (intervals[usize::from(kind == "receive-interval")], timed) =
                        (line.number(time)?, Some(&line.origin));
                }
                ["detect-multiplier", number] => profile.set("multiplier", line.number(number)?, &line.origin),
                ["passive-mode"] => profile.set("passive", true, &line.origin),
                _ => notes.add(&line.origin, "left out, as crowfly's BFD has no such setting"),
            }
        }
        if let Some(origin) = timed {
            profile.set("interval-ms", intervals[0].max(intervals[1]), origin);
            if intervals[0] != intervals[1] {
                notes.add(origin, "crowfly has one interval for both directions, and takes the longer");
            }
        }
        profiles.insert(lines[0].typed(name).to_owned(), profile);
    }
    Ok(profiles)
}
