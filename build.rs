//! Writes the C header of what the BPF programs share with the process, and compiles the programs, which the binary
//! embeds. `src/c_layout.rs` describes the declarations.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

/// Debian keeps asm/types.h where only a native compilation looks.
const FLAGS: &str = "-target bpf -mcpu=v3 -O2 -g -Wall -Werror -fno-stack-protector -D__TARGET_ARCH_x86 \
    -Iebpf -idirafter /usr/include/x86_64-linux-gnu";

/// `PortState` becomes `port_state`.
fn snake_case(name: &str) -> String {
    let letter = |(place, c): (usize, char)| {
        format!("{}{}", if place > 0 && c.is_uppercase() { "_" } else { "" }, c.to_lowercase())
    };
    name.char_indices().map(letter).collect()
}

/// The C declaration of a field of a Rust type.
fn field(name: &str, rust: &str, codes: &[&str]) -> String {
    if let Some((element, length)) = rust.strip_prefix('[').and_then(|array| array.strip_suffix(']')?.rsplit_once(';'))
    {
        return field(&format!("{name}[{}]", length.trim()), element.trim(), codes);
    }
    match rust.trim_start_matches("Atomic").to_lowercase().as_str() {
        integer @ ("u8" | "u16" | "u32" | "u64") => format!("__{integer} {name}"),
        _ if codes.contains(&rust) => format!("__u8 {name}"),
        _ => format!("struct {} {name}", snake_case(rust)),
    }
}

fn enumeration(name: &str, variants: &[&str]) -> String {
    let constants = variants.iter().map(|variant| snake_case(&format!("{name}{variant}")).to_uppercase());
    format!("enum {} {{ {} }};", snake_case(name), Vec::from_iter(constants).join(", "))
}

fn header() -> Result<String, std::fmt::Error> {
    let (mut c, mut codes) = (String::from("#pragma once\n#include <linux/types.h>\n"), Vec::new());
    macro_rules! shared_constants {
        ($($(#[$note:meta])* pub const $name:ident: $kind:ty = $value:expr;)*) => {{
            $(writeln!(c, "#define {} ({})", stringify!($name), stringify!($value))?;)*
        }};
    }
    macro_rules! shared_codes {
        ($($(#[$note:meta])* pub enum $name:ident { $($(#[$remark:meta])* $variant:ident,)* })*) => {{$(
            codes.push(stringify!($name));
            writeln!(c, "{}", enumeration(stringify!($name), &[$(stringify!($variant)),*]))?;
        )*}};
    }
    macro_rules! shared_structs {
        ($($(#[$note:meta])* pub struct $name:ident { $($(#[$remark:meta])* $open:vis $field:ident: $kind:ty,)* })*) => {{$(
            writeln!(c, "struct {} {{", snake_case(stringify!($name)))?;
            $(writeln!(c, "\t{};", field(stringify!($field), stringify!($kind), &codes))?;)*
            writeln!(c, "}};")?;
        )*}};
    }
    macro_rules! shared_outcomes {
        ($($outcome:ident: $fate:ident $name:literal,)*) => {{
            let outcomes = [$(stringify!($outcome)),*];
            writeln!(c, "{}\n#define OUTCOMES {}", enumeration("Outcome", &outcomes), outcomes.len())?;
        }};
    }
    macro_rules! shared {
        ($($declarations:tt)*) => {{ $($declarations)* }};
    }
    macro_rules! read {
        ($($file:literal),*) => {$(
            println!("cargo::rerun-if-changed={}", $file);
            include!($file);
        )*};
    }
    read!(
        "src/forward/outcome.rs",
        "src/fib/layout.rs",
        "src/forward/layout.rs",
        "src/forward/stations_layout.rs",
        "src/filter/layout.rs",
        "src/firewall/layout.rs",
        "src/plan/layout.rs",
        "src/dataplane/bpf/layout.rs",
        "src/dataplane/tables/layouts/blocks.rs",
        "src/dataplane/tables/layouts/capture.rs",
        "src/dataplane/tables/layouts/counts.rs",
        "src/dataplane/tables/layouts/detours.rs",
        "src/dataplane/tables/layouts/firewall.rs",
        "src/dataplane/tables/layouts/locals.rs",
        "src/dataplane/tables/layouts/ports.rs",
        "src/dataplane/tables/layouts/routes.rs",
        "src/dataplane/tables/layouts/sockets.rs"
    );
    Ok(c)
}

fn variable(name: &str) -> PathBuf {
    std::env::var_os(name).unwrap_or_else(|| panic!("cargo sets {name}")).into()
}

fn run(command: &mut Command) -> Result<(), String> {
    let output =
        command.output().map_err(|error| format!("cannot run {}: {error}", command.get_program().display()))?;
    if output.status.success() { Ok(()) } else { Err(String::from_utf8_lossy(&output.stderr).into_owned()) }
}

/// `CLANG` names another compiler than the machine's usual one.
fn compile(source: &Path, folder: &Path) -> Result<(), String> {
    let name = source.file_name().unwrap_or_default().to_string_lossy().replace(".bpf.c", ".o");
    let mut clang = Command::new(std::env::var_os("CLANG").unwrap_or("clang".into()));
    clang.args(FLAGS.split_whitespace()).arg("-I").arg(folder).arg("-I").arg(variable("DEP_BPF_INCLUDE"));
    run(clang.arg("-c").arg(source).arg("-o").arg(folder.join(&name)))?;
    // libbpf needs the types that `-g` gives, but not the DWARF beside them. Without this the binary is only larger.
    let _ = run(Command::new("llvm-strip").arg("-g").arg(folder.join(name)));
    Ok(())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=ebpf\ncargo::rerun-if-env-changed=CLANG");
    let folder = variable("OUT_DIR");
    // For the test that compiles the program with another clang.
    println!(
        "cargo::rustc-env=BPF_FLAGS={FLAGS}\ncargo::rustc-env=BPF_INCLUDE={}",
        variable("DEP_BPF_INCLUDE").display()
    );
    std::fs::write(folder.join("layout.h"), header()?)?;
    for name in ["port", "port_with_flows", "try_flows", "hand_back", "drops", "bfd"] {
        let source = PathBuf::from(format!("ebpf/programs/{name}.bpf.c"));
        if let Err(error) = compile(&source, &folder) {
            panic!("cannot compile {}, which takes clang and the kernel's headers: {error}", source.display());
        }
    }
    Ok(())
}
