//! The variants of the port's program: what the verifier makes of each, and what one does that lacks a feature.
//!
//! `tests/vm/stock` runs the first two on Linux 6.1, whose verifier counts the stack of dead functions too.

use crate::traffic::Datagram;
use crate::trunk::{Cabling, MAC};
use crowfly::internals::dataplane::rehearsal::{COMPILER_FLAGS, HEADER_FOLDERS, Rehearsal, port_object};
use crowfly::internals::forward::Outcome;
use crowfly::internals::net::Family;
use crowfly::internals::plan::Features;
use libbpf_rs::query::{ProgInfoIter, ProgInfoQueryOptions};
use libbpf_rs::{AsRawLibbpf, Program, libbpf_sys};
use std::collections::BTreeSet;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::process::Command;

/// Linux allows 512 bytes, and a million steps. The rest is for features to come.
const MOST_STACK: usize = 448;
const MOST_STEPS: usize = 500_000;
/// Linux 6.1 rounds each function's frame up to this.
const FRAME_STEP: usize = 32;

/// No feature, each alone, each beside the stages that it is a part of, and all.
pub fn variants() -> Vec<Features> {
    let each = Features::all().iter().flat_map(|feature| [feature, feature | Features::FORWARDING]);
    let all = [Features::empty(), Features::all()].into_iter().chain(each).map(|features| features.bits());
    BTreeSet::from_iter(all).into_iter().map(Features::from_bits_retain).collect()
}

/// The stack that the function at `place` takes with the deepest chain of its calls.
fn deepest(place: usize, frames: &[usize], starts: &[usize], code: &[[u8; 8]]) -> usize {
    let own = starts[place]..starts.get(place + 1).copied().unwrap_or(code.len());
    let call = [(libbpf_sys::BPF_JMP | libbpf_sys::BPF_CALL) as u8, (libbpf_sys::BPF_PSEUDO_CALL << 4) as u8];
    // The kernel shows a call with the number of the function in the place of its constant.
    let called = code[own].iter().filter(|it| it[..2] == call).map(|it| u32::from_le_bytes(*it.last_chunk().unwrap()));
    let beyond = called.map(|function| deepest(function as usize, frames, starts, code)).max().unwrap_or(0);
    frames[place].max(1).next_multiple_of(FRAME_STEP) + beyond
}

/// Loads a variant, and returns its depth of stack and the verifier's steps.
#[allow(unsafe_code)]
fn verify(rehearsal: &mut Rehearsal, object: &[u8], features: Features) -> (usize, usize) {
    const STATISTICS: u32 = 4;
    let (mut open, mut log) = (rehearsal.open(object, features, None).unwrap(), vec![0u8; 1 << 16]);
    let mut program = open.progs_mut().find(|program| program.autoload()).unwrap();
    program.set_log_level(STATISTICS);
    // SAFETY: the buffer has this length, and outlives the object.
    unsafe {
        libbpf_sys::bpf_program__set_log_buf(
            program.as_libbpf_object().as_ptr(),
            log.as_mut_ptr().cast(),
            log.len() as _,
        )
    };
    let loaded = rehearsal.load(open);
    let log = String::from_utf8_lossy(&log).trim_end_matches('\0').to_owned();
    loaded.unwrap_or_else(|error| panic!("{features:?}: {error:#}\n{log}"));
    let after = |words: &str| log.rsplit_once(words).and_then(|(_, rest)| rest.split_whitespace().next()).expect(&log);
    // A recent kernel has a line for each function, and an old one a sum.
    let by_line = log.lines().filter(|line| line.starts_with("subprog ")).filter_map(|line| line.rsplit(' ').next());
    let in_sum = after("stack depth ").split('+').filter(|word| *word != "max");
    let frames = Vec::from_iter(by_line.chain(in_sum).map(|bytes| bytes.parse().expect(&log)));

    let id = Program::id_from_fd(rehearsal.program().as_fd()).unwrap();
    let wanted = ProgInfoQueryOptions::default().include_xlated_prog_insns(true).include_func_info(true);
    let info = ProgInfoIter::with_query_opts(wanted).find(|info| info.id == id).unwrap();
    let starts = Vec::from_iter(info.func_info.iter().map(|function| function.insn_off as usize));
    assert_eq!(starts.len(), frames.len(), "{log}");
    (deepest(0, &frames, &starts, info.xlated_prog_insns.as_chunks().0), after("processed ").parse().unwrap())
}

fn every_variant_has_room<'a>(object: impl Fn(Features) -> &'a [u8]) {
    let mut rehearsal = Rehearsal::unloaded(1500).unwrap();
    let measure = |features: Features| {
        let (stack, steps) = verify(&mut rehearsal, object(features), features);
        println!("{stack:3} bytes of stack, {steps:6} steps: {}", features.names().join(" "));
        (stack, steps)
    };
    let (stacks, steps): (Vec<_>, Vec<_>) = variants().into_iter().map(measure).unzip();
    assert!(stacks.iter().all(|stack| *stack <= MOST_STACK) && steps.iter().all(|steps| *steps <= MOST_STEPS));
    assert!(steps[0] < steps[steps.len() - 1], "the features cost nothing, so none can have been left out");
}

#[test]
fn every_variant_loads_with_stack_to_spare() {
    every_variant_has_room(port_object);
}

/// `CROWFLY_TEST_OBJECT` names a file to keep the object in, for a guest that has no compiler.
#[test]
fn every_variant_from_a_current_clang_loads_with_stack_to_spare() {
    const CURRENT: std::ops::Range<u32> = 19..60;
    let folder = tempfile::tempdir().unwrap();
    let path = std::env::var_os("CROWFLY_TEST_OBJECT").map_or(folder.path().join("port.o"), PathBuf::from);
    if !path.exists() {
        let is_installed = |name: &String| Command::new(name).arg("--version").output().is_ok();
        let clang = CURRENT.rev().map(|version| format!("clang-{version}")).find(is_installed);
        let mut clang = Command::new(clang.expect("this test needs clang-19 or later: `make test` installs one"));
        clang.args(COMPILER_FLAGS.split_whitespace()).args(HEADER_FOLDERS.map(|folder| format!("-I{folder}")));
        clang
            .args(["-c", "ebpf/programs/port_with_flows.bpf.c", "-o"])
            .arg(&path)
            .current_dir(env!("CARGO_MANIFEST_DIR"));
        println!("{}", clang.get_program().display());
        assert!(clang.status().unwrap().success());
    }
    let object = std::fs::read(path).unwrap();
    every_variant_has_room(|_| &object);
}

#[test]
fn a_program_that_lacks_what_its_port_needs_passes_every_frame_to_the_kernel() {
    let (cabling, mut program) = (Cabling::plain(), Rehearsal::new(1500, Features::FORWARDING).unwrap());
    let mut compiler = cabling.compiler(2);
    compiler.set_route(Family::Ipv4.default_prefix(), Some(&cabling.via(1)));
    program.publish(&mut compiler);
    cabling.fill(program.interfaces(0).unwrap());
    let frame = Datagram::udp([241, 0, 0, 1].into(), [242, 0, 0, 1].into(), (1, 2), &[0; 1400]).frame(MAC.0, MAC.0);
    for feature in Features::all() {
        program.writers.ports.set_needs(0, feature);
        let run = program.run(&frame.0, 1).unwrap();
        if [Features::OFFLOADS, Features::SOURCE_CHECKS, Features::FILTERS].contains(&feature) {
            assert_eq!((run.action, &run.frame), (libbpf_sys::XDP_PASS, &frame.0), "{feature:?}");
        } else {
            assert_eq!(run.action, libbpf_sys::XDP_REDIRECT, "{feature:?}");
        }
    }
    assert!(program.outcomes().contains(&(Outcome::OldProgram, 3)));
}
