//! Compiles an XDP program with clang, loads it and attaches it.

use anyhow::{Context, Result, ensure};
use libbpf_rs::{Link, MapCore, MapFlags, MapHandle, Object, ObjectBuilder};
use std::process::Command;

/// It stays attached until it is dropped, or until this process ends.
pub struct XdpProgram {
    links: Vec<Link>,
    object: Object,
}

impl XdpProgram {
    /// `source` is C with one program in it.
    pub fn load(source: &str) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let (input, output) = (folder.path().join("program.c"), folder.path().join("program.o"));
        std::fs::write(&input, source)?;
        let headers = format!("-I/usr/include/{}-linux-gnu", std::env::consts::ARCH);
        let mut clang = Command::new("clang");
        clang.args(["-O2", "-g", "-Wall", "-Werror", "-target", "bpf", &headers, "-c"]).arg(input);
        let result = clang.arg("-o").arg(&output).output().context("running clang")?;
        ensure!(result.status.success(), "clang: {}", String::from_utf8_lossy(&result.stderr));
        Ok(Self { links: Vec::new(), object: ObjectBuilder::default().open_file(output)?.load()? })
    }

    pub fn attach(&mut self, interface: &str) -> Result<()> {
        let index = nix::net::if_::if_nametoindex(interface)?;
        let program = self.object.progs_mut().next().context("the source holds no program")?;
        self.links.push(program.attach_xdp(index as i32).with_context(|| format!("attaching to {interface}"))?);
        Ok(())
    }

    fn map(&self, name: &str) -> Result<MapHandle> {
        let map = self.object.maps().find(|map| map.name() == name).with_context(|| format!("no map {name}"))?;
        Ok(MapHandle::try_from(&map)?)
    }

    pub fn write(&self, map: &str, key: u32, value: &[u8]) -> Result<()> {
        self.map(map)?.update(&key.to_ne_bytes(), value, MapFlags::ANY).with_context(|| format!("writing to {map}"))
    }

    /// The first value of an array, as 64-bit words.
    pub fn read(&self, map: &str) -> Result<Vec<u64>> {
        let bytes = self.map(map)?.lookup(&[0; 4], MapFlags::ANY)?.context("the map is empty")?;
        Ok(bytes.as_chunks().0.iter().copied().map(u64::from_ne_bytes).collect())
    }
}
