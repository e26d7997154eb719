//! Imports files that are held in memory, and reads the result as crowfly would.

use crowfly::internals::config::{Config, yaml};
use crowfly::internals::import::{Device, File, Includes, MachineInterface, Options, Translation, translate};
use crowfly::internals::net::{Address, Link, LinkKind};
use serde_json::Value;
use std::path::{Path, PathBuf};

pub struct Folder<'a>(pub &'a [(&'a str, &'a str)]);

impl Includes for Folder<'_> {
    fn expand(&self, pattern: &Path) -> Result<Vec<PathBuf>, String> {
        let pattern = wildmatch::WildMatch::new(pattern.to_str().unwrap());
        Ok(self.0.iter().filter(|(name, _)| pattern.matches(name)).map(|(name, _)| name.into()).collect())
    }

    fn read(&self, path: &Path) -> Result<Vec<u8>, String> {
        let file = self.0.iter().find(|(name, _)| Path::new(name) == path);
        file.map(|(_, text)| text.as_bytes().to_vec()).ok_or_else(|| "no such file".to_owned())
    }
}

pub struct Imported {
    pub translation: Translation,
    config: Value,
}

impl Imported {
    /// The value at a path such as `interfaces eth0 ospf cost`, with crowfly's defaults filled in, as JSON without quotes.
    pub fn at(&self, path: &str) -> String {
        let value = path.split(' ').fold(&self.config, |value, step| match value {
            Value::Array(items) => step.parse().ok().and_then(|index: usize| items.get(index)).unwrap_or(&Value::Null),
            _ => &value[step],
        });
        value.to_string().replace('"', "")
    }

    #[track_caller]
    pub fn has(&self, expected: &[(&str, &str)]) -> &Self {
        for (path, value) in expected {
            assert_eq!(self.at(path), *value, "{path} in\n{}", self.translation.yaml);
        }
        self
    }

    /// The YAML has these lines in a row, whatever their indentation and comments.
    #[track_caller]
    pub fn reads(&self, expected: &[&str]) -> &Self {
        let lines = Vec::from_iter(self.translation.yaml.lines().map(|line| line.split("  # ").next().unwrap().trim()));
        assert!(
            lines.windows(expected.len()).any(|run| run == expected),
            "no {expected:#?} in\n{}",
            self.translation.yaml
        );
        self
    }

    /// The notes are exactly these, each by its line and a part of its consequence.
    #[track_caller]
    pub fn notes(&self, expected: &[(u32, &str)]) -> &Self {
        let notes = &self.translation.notes;
        let fit = notes
            .iter()
            .zip(expected)
            .all(|(note, (line, part))| note.line == *line && note.consequence.contains(part));
        assert!(fit && notes.len() == expected.len(), "{notes:#?}");
        self
    }
}

pub fn attempt(bytes: &[u8], options: &Options, folder: &Folder<'_>) -> Result<Imported, String> {
    let file = File { path: "router.conf".into(), bytes: bytes.to_vec() };
    let translation = translate(&[file], options, folder).map_err(|refusal| refusal.to_string())?;
    let tree = yaml::parse(&translation.yaml).expect(&translation.yaml);
    let config = Config::from_node(&tree, &|_| Err(String::new())).expect(&translation.yaml).to_json();
    Ok(Imported { translation, config })
}

#[track_caller]
pub fn import_with(text: &str, options: &Options) -> Imported {
    attempt(text.as_bytes(), options, &Folder(&[])).unwrap()
}

#[track_caller]
pub fn import(text: &str) -> Imported {
    import_with(text, &Options::default())
}

#[track_caller]
pub fn refused(text: &str, part: &str) {
    match attempt(text.as_bytes(), &Options::default(), &Folder(&[("router.conf", text)])) {
        Ok(imported) => panic!("it was taken as\n{:.2000}", imported.translation.yaml),
        Err(cause) => assert!(cause.contains(part) && cause.len() < 600, "{cause}"),
    }
}

/// A machine with these interfaces, each with its addresses.
pub fn on_machine(interfaces: &[(&str, &str)]) -> Options {
    let interface = |(name, addresses): &(&str, &str)| {
        let kind = match *name {
            "lo" => LinkKind::Loopback,
            "vpn0" => LinkKind::Tunnel,
            _ => LinkKind::Ethernet,
        };
        let addresses =
            addresses.split_whitespace().map(|it| Address::from(it.parse::<ipnet::IpNet>().unwrap())).collect();
        let link = Link { name: (*name).to_owned(), kind, enabled: true, addresses, ..Link::default() };
        MachineInterface {
            link,
            device: if name.starts_with("br") { Device::Bridge } else { Device::Other },
            is_part: false,
        }
    };
    Options { machine: Some(interfaces.iter().map(interface).collect()), ..Options::default() }
}

/// A BIRD 2 file whose second line is `before`, and whose OSPF has this channel on its third.
pub fn bird_with(before: &str, channel: &str) -> String {
    format!(
        "router id 10.255.0.1; protocol kernel {{ learn; ipv4 {{ export all; }}; }}\n{before}
         protocol ospf {{ ipv4 {{ {channel} }}; area 0 {{ interface \"eth0\" {{ type ptp; }}; }}; }}"
    )
}
