//! The rules of `docs/architecture.md` for the source: its layers, what is pure, and that imports point one way.

mod circles;
mod modules;

use modules::Crate;
use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

/// What only the layers above `status` may use, and `plan` may not either.
const IMPURE: [&str; 12] = [
    "std::time::Instant",
    "std::time::SystemTime",
    "std::fs",
    "std::env",
    "std::process",
    "std::thread",
    "std::os",
    "std::io::std",
    "libbpf_rs",
    "nix",
    "socket2",
    "tokio",
];
const MAY_BE_UNSAFE: [&str; 4] = ["dataplane", "host", "fib", "filter"];

fn read(file: &str) -> Option<String> {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(file)).ok()
}

fn source() -> Crate {
    Crate::load(&|file| read(&format!("src/{file}")))
}

fn made_up(files: &[(&str, &str)]) -> Crate {
    let files: BTreeMap<_, _> = files.iter().copied().collect();
    Crate::load(&|file| files.get(file).map(|text| text.to_string()))
}

fn circles_in(files: &[(&str, &str)]) -> Vec<String> {
    made_up(files).circles()
}

/// By layer, its row in the table of the manual, counted from the top.
fn documented_rows() -> BTreeMap<String, usize> {
    let manual = read("docs/architecture.md").unwrap();
    let table = manual
        .lines()
        .skip_while(|line| !line.starts_with("| In `src` |"))
        .skip(2)
        .take_while(|line| line.starts_with('|'));
    let layers =
        |line: &str| Vec::from_iter(line.split('|').nth(1).unwrap().split('`').skip(1).step_by(2).map(str::to_owned));
    table.enumerate().flat_map(|(row, line)| layers(line).into_iter().map(move |layer| (layer, row))).collect()
}

/// The imports that do not point to a lower row.
fn upward_imports(source: &Crate, rows: &BTreeMap<String, usize>) -> Vec<String> {
    let row = |layer: &String| *rows.get(layer).unwrap_or_else(|| panic!("`{layer}` is in no row of the table"));
    let layers = source.graphs().remove(&Vec::new()).unwrap_or_default();
    let imports =
        layers.iter().filter(|(from, _)| *from != "mod.rs").flat_map(|(from, to)| to.iter().map(move |to| (from, to)));
    imports.filter(|(from, (to, _))| row(to) <= row(from)).map(|(_, (_, example))| example.clone()).collect()
}

/// What the layers that `are_pure` use of the clock, of files, of threads and of the kernel.
fn impurities(source: &Crate, is_pure: impl Fn(&str) -> bool) -> Vec<String> {
    let pure = source.modules.iter().filter(|(at, _)| at.first().is_some_and(|layer| is_pure(layer)));
    let used =
        pure.flat_map(|(at, module)| module.used.iter().map(move |path| (&module.file, source.outside(at, path))));
    let impure = used.filter(|(_, path)| IMPURE.iter().any(|start| path.starts_with(start)));
    impure.map(|(file, path)| format!("{file} uses {path}")).collect()
}

#[test]
fn each_layer_imports_only_from_the_rows_below_it() {
    assert_eq!(upward_imports(&source(), &documented_rows()), [""; 0]);
}

#[test]
fn the_lower_layers_and_the_plan_read_no_clock_and_do_no_input_or_output() {
    let rows = documented_rows();
    let is_pure = |layer: &str| layer == "plan" || (layer != "host" && rows.get(layer) >= rows.get("status"));
    assert_eq!(impurities(&source(), is_pure), [""; 0]);
}

#[test]
fn unsafe_code_is_only_in_the_layers_that_need_it() {
    let source = source();
    let layers = source.modules.iter().filter(|(_, module)| module.has_unsafe_code).map(|(at, _)| &*at[0]);
    assert_eq!(std::collections::BTreeSet::from_iter(layers), MAY_BE_UNSAFE.into());
}

#[test]
fn no_folder_has_an_import_circle() {
    let circles = source().circles();
    assert!(circles.is_empty(), "\n{}\n", circles.join("\n"));
}

#[test]
fn an_upward_import_and_a_clock_are_found_also_inside_a_macro() {
    let low = "use std::time::Instant as Clock; fn f() { Clock::now(); println!(\"{}\", crate::high::VALUE); }";
    let source = made_up(&[("lib.rs", "mod high; mod low;"), ("high.rs", "pub const VALUE: u8 = 1;"), ("low.rs", low)]);
    let rows = |high, low| [("high".to_owned(), high), ("low".to_owned(), low)].into();
    assert_eq!(upward_imports(&source, &rows(0, 1)), ["low.rs uses high::VALUE"]);
    assert_eq!([upward_imports(&source, &rows(0, 0)).len(), upward_imports(&source, &rows(1, 0)).len()], [1, 0]);
    assert!(impurities(&source, |layer| layer == "low").contains(&"low.rs uses std::time::Instant::now".to_owned()));
}

#[test]
fn two_files_that_import_each_other_are_named() {
    let found = circles_in(&[
        ("lib.rs", "mod a;"),
        ("a/mod.rs", "mod x; mod y;"),
        ("a/x.rs", "use super::y::{self, Y}; pub struct X(Y);"),
        ("a/y.rs", "pub struct Y(Box<crate::a::x::X>);"),
    ]);
    let expected = "src/a: x -> y -> x\n    a/x.rs uses a::y\n    a/y.rs uses a::x::X";
    assert_eq!(found, [expected]);
}

#[test]
fn a_circle_is_followed_through_re_exports_and_subfolders() {
    let found = circles_in(&[
        ("lib.rs", "mod a;"),
        ("a/mod.rs", "mod b; mod x; pub use b::Y as Z; pub use x::*;"),
        ("a/x.rs", "use super::Z; pub struct X(Z);"),
        ("a/b/mod.rs", "mod y; pub use self::y::Y;"),
        ("a/b/y.rs", "use crate::a; pub struct Y(Box<a::X>);"),
    ]);
    assert_eq!(found.len(), 1, "{found:?}");
    assert!(found[0].starts_with("src/a: b -> x -> b\n"), "{found:?}");
}

#[test]
fn a_mod_rs_is_in_a_circle_only_if_it_uses_what_it_re_exports() {
    let with =
        |mod_rs| circles_in(&[("lib.rs", "mod a;"), ("a/mod.rs", mod_rs), ("a/x.rs", "pub struct X(super::Shared);")]);
    assert!(with("mod x; pub use x::X; struct Shared;").is_empty());
    let found = with("mod x; pub use x::X; struct Shared(Box<X>);");
    assert!(found[0].starts_with("src/a: mod.rs -> x -> mod.rs\n"));
}

#[test]
fn tests_comments_and_strings_are_not_imports() {
    let y = r##"
        // super::x::X
        /* super::x::X */
        pub struct Y<'a>(&'a str);
        const TEXT: (char, &str, &str) = ('"', "\" super::x::X", r#"" super::x::X"#);
        #[cfg(test)]
        mod tests { fn f() {} use crate::x::X; }
    "##;
    let found =
        circles_in(&[("lib.rs", "mod x; mod y;"), ("x.rs", "pub struct X(super::y::Y<'static>);"), ("y.rs", y)]);
    assert!(found.is_empty(), "{found:?}");
}
