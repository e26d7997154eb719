//! Other routers' files: any bytes are refused, or become a configuration that crowfly takes and that prints safely.

#![no_main]

use crowfly::internals::config::{Config, yaml};
use crowfly::internals::import::{Device, File, Includes, MachineInterface, Options, translate};
use crowfly::internals::net::Link;
use std::path::{Path, PathBuf};

/// Every include names the file itself.
struct Itself<'a>(&'a [u8]);

impl Includes for Itself<'_> {
    fn expand(&self, _: &Path) -> Result<Vec<PathBuf>, String> {
        Ok(Vec::new())
    }

    fn read(&self, _: &Path) -> Result<Vec<u8>, String> {
        Ok(self.0.to_vec())
    }
}

fn machine() -> Vec<MachineInterface> {
    let interface = |(name, address): (&str, &str)| {
        let addresses = vec![address.parse::<ipnet::IpNet>().expect("it is an address").into()];
        MachineInterface {
            link: Link { name: name.to_owned(), addresses, ..Link::default() },
            device: Device::Hardware,
            is_part: false,
        }
    };
    [("eth0", "10.0.0.1/30"), ("eth1", "10.2.0.1/32")].map(interface).into()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let options = Options { machine: bytes.len().is_multiple_of(2).then(machine), ..Options::default() };
    let printed = match translate(&[File { path: "fuzz.conf".into(), bytes: bytes.to_vec() }], &options, &Itself(bytes))
    {
        Ok(translation) => {
            let tree = yaml::parse(&translation.yaml).expect("the result is YAML");
            Config::from_node(&tree, &|_| Err(String::new())).expect("the result passes the check");
            translation.notes.iter().fold(translation.yaml, |text, note| text + &note.to_string())
        }
        Err(refusal) => refusal.to_string(),
    };
    assert!(printed.chars().all(|c| c == '\n' || !c.is_control()), "{printed:?}");
});
