//! Translates the configuration of FRR, Quagga, BIRD or Cisco IOS. `docs/migrating.md` describes the result.
//!
//! `bird` and `frr` each read their language into a [`router::Router`], which becomes a tree of YAML. That is checked
//! by crowfly's own rules before it is handed out. The caller reads the files and the machine's interfaces.

mod assembly;
mod bird;
mod document;
mod entry;
mod frr;
mod interface;
mod interfaces;
mod keys;
mod language;
mod notes;
mod options;
mod policy;
mod repair;
mod router;
mod source;
mod statics;

pub use interface::{Device, MachineInterface};
pub use language::Language;
pub use notes::Note;
pub use options::Options;
pub use source::{File, Includes, MAX_BYTES, Refusal};

use language::Kind;
use router::Router;
use source::{Outcome, Text};

#[derive(Debug, serde::Serialize)]
pub struct Translation {
    pub language: Language,
    pub yaml: String,
    pub notes: Vec<Note>,
}

/// The files are those of one router, such as `zebra.conf` and `ospfd.conf`, or `bird.conf` and `bird6.conf`.
pub fn translate(files: &[File], options: &Options, includes: &dyn Includes) -> Result<Translation, Refusal> {
    if files.iter().map(|file| file.bytes.len()).sum::<usize>() > MAX_BYTES {
        return Err(Refusal(format!("the configuration is larger than the limit of {} MiB", MAX_BYTES >> 20)));
    }
    let texts = files.iter().map(Text::decode).collect::<Outcome<Vec<_>>>()?;
    let names = Vec::from_iter(texts.iter().map(|text| &*text.name)).join(", ");
    let mut language = options.language.map_or_else(|| language_of(&texts, &names), Ok)?;
    if !options.renames.is_empty() && language != Language::Ios {
        return Err(Refusal(format!("--rename is for Cisco IOS, and {names} is {}'s", language.name())));
    }
    let mut router = Router { advertises_gateways: language != Language::Ios, ..Router::default() };
    if language.is_bird() {
        language = bird::read(&texts, options, includes, &mut router)?;
    } else {
        frr::read(&texts, language, options, &mut router)?;
    }
    let Some(first_line) = router.instances.first().map(|instance| instance.origin.clone()) else {
        return Err(Refusal(format!("{names} has no OSPF to translate{}", router.why_no_ospf)));
    };
    if let Some(vrf) = &options.vrf {
        router.top.section("kernel").default_to("table", vrf.as_str(), "--vrf");
    }
    let machine = options.machine.as_deref().filter(|_| language != Language::Ios);
    let machine = machine.filter(|machine| interfaces::is_for(&router, machine));
    let notes = router.notes.clone();
    let body = repair::checked_text(assembly::document(router, machine)?, &notes, &first_line)?;
    let basis =
        if machine.is_some() { "with this machine's interfaces" } else { "without the router's own interfaces" };
    let yaml = format!("# Imported from {}: {names}, {basis}.\n{body}", language.name());
    Ok(Translation { language, yaml, notes: notes.take() })
}

/// What to do with a file that is another router's, for a command that wanted crowfly's own.
pub fn advice_for(file: &File) -> Option<String> {
    let text = Text::decode(file).ok()?;
    let is_crowflys = |line: &str| line.starts_with("interfaces:") || line.trim_start().starts_with("\"interfaces\"");
    let kind = language::detect(&text.content, &text.name);
    (kind != Kind::Unknown && !text.content.lines().any(is_crowflys)).then(|| kind.advice(&text.name))
}

fn language_of(texts: &[Text], names: &str) -> Outcome<Language> {
    let all = String::from_iter(texts.iter().flat_map(|text| [&text.content, "\n"]));
    if all.trim().is_empty() {
        return Err(Refusal(format!("{names} is empty")));
    }
    match language::detect(&all, names) {
        Kind::Known(language) => Ok(language),
        Kind::Unknown if all.lines().any(|line| line.starts_with("interfaces:")) => {
            Err(Refusal(format!("{names} looks like crowfly's own configuration: try `crowfly check`")))
        }
        kind => {
            let lines = texts.iter().flat_map(|text| text.content.lines().zip(1..).map(move |line| (text, line)));
            let mut marks = lines.filter_map(|(text, (line, number))| {
                Some(source::refuse_template(&text.name, number, source::template_mark_in(line)?))
            });
            Err(marks.next().filter(|_| kind == Kind::Unknown).unwrap_or_else(|| Refusal(kind.advice(names))))
        }
    }
}
