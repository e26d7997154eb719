//! Making sure, before it is loaded, that a program which is bound to a device will stay where it is in memory.
//!
//! Linux before 7.3.6 keeps a pointer to such a program, and does not update it if it moves the program. It then crashes
//! when the device is deleted, even if the program has been closed by then. It moves one that outgrows its memory
//! (`bpf_prog_realloc`), and one whose constants it blinds. The verifier first removes dead code and then adds its own
//! instructions (`bpf_check`), so a program that has more dead code than it can gain stays in place.

use super::PADDING;
use anyhow::{Context, Result, ensure};
use libbpf_rs::libbpf_sys::{self, bpf_insn};
use libbpf_rs::{AsRawLibbpf, OpenObject};
use nix::errno::Errno;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

/// The most that takes the place of a call, which is an inlined lookup (`map_gen_lookup`), of a division, which gets
/// checks of its divisor (`do_misc_fixups`), and of a read of the context (`xdp_convert_ctx_access`).
const FOR_A_CALL: usize = 16;
const FOR_A_DIVISION: usize = 12;
const FOR_A_READ: usize = 4;

const CALL: u32 = libbpf_sys::BPF_JMP | libbpf_sys::BPF_CALL;
const READ_WORD: u32 = libbpf_sys::BPF_LDX | libbpf_sys::BPF_MEM | libbpf_sys::BPF_W;
const SET: u32 = libbpf_sys::BPF_ALU64 | libbpf_sys::BPF_MOV | libbpf_sys::BPF_K;
const CLASS_BITS: u32 = 0x07;
const OPERATION_BITS: u32 = 0xf0;

/// How many instructions the verifier can add for this one. `None` if it adds them before it has made room.
fn growth(instruction: &bpf_insn) -> Option<usize> {
    let code = u32::from(instruction.code);
    let is_arithmetic = [libbpf_sys::BPF_ALU, libbpf_sys::BPF_ALU64].contains(&(code & CLASS_BITS));
    match code {
        CALL if u32::from(instruction.src_reg()) == libbpf_sys::BPF_PSEUDO_CALL => Some(0),
        CALL if instruction.src_reg() == 0 && instruction.imm as u32 == libbpf_sys::BPF_FUNC_loop => None,
        CALL => Some(FOR_A_CALL),
        READ_WORD if (0..size_of::<libbpf_sys::xdp_md>() as i16).contains(&instruction.off) => Some(FOR_A_READ),
        _ if is_arithmetic && [libbpf_sys::BPF_DIV, libbpf_sys::BPF_MOD].contains(&(code & OPERATION_BITS)) => {
            Some(FOR_A_DIVISION)
        }
        _ => Some(0),
    }
}

/// In instructions.
#[derive(Clone, Copy, Debug)]
pub struct Margin {
    /// As the program is given to the kernel.
    pub length: usize,
    pub padding: usize,
    /// With all its features, so no variant gains more.
    pub most_growth: usize,
}

impl Margin {
    fn of_code(code: &[bpf_insn]) -> Result<Self> {
        let is_padding = |it: &bpf_insn| (u32::from(it.code), it.dst_reg(), it.imm) == (SET, 0, 0);
        let longest_run = code.split(|it| !is_padding(it)).map(<[_]>::len).max().unwrap_or(0);
        let most_growth = code.iter().map(growth).sum::<Option<usize>>().context("the program calls `bpf_loop`")?;
        Ok(Self { length: code.len(), padding: longest_run.min(PADDING), most_growth })
    }

    /// Of the program that is to be loaded. This links it, and the object can no longer be changed afterwards.
    pub fn of(object: &OpenObject) -> Result<Self> {
        // SAFETY: the pointer is to an open object.
        let result = unsafe { libbpf_sys::bpf_object__prepare(object.as_libbpf_object().as_ptr()) };
        Errno::result(result.max(-1)).context("the BPF program cannot be linked")?;
        Self::of_code(object.progs().find(|program| program.autoload()).context("the BPF object is empty")?.insns())
    }
}

/// The instructions that the kernel has made of a program.
pub fn loaded_length(program: BorrowedFd<'_>) -> Result<usize> {
    let (mut info, mut size) = (libbpf_sys::bpf_prog_info::default(), size_of::<libbpf_sys::bpf_prog_info>() as u32);
    // SAFETY: the kernel writes at most `size` bytes.
    Errno::result(unsafe { libbpf_sys::bpf_prog_get_info_by_fd(program.as_raw_fd(), &mut info, &mut size) }.max(-1))?;
    Ok(info.xlated_prog_len as usize / size_of::<bpf_insn>())
}

/// `net.core.bpf_jit_harden` can be read only in the first network namespace, so this tries a program with one constant.
fn blinds_constants() -> Result<bool> {
    let instruction = |code: u32, imm| bpf_insn { code: code as u8, imm, ..Default::default() };
    let code =
        [instruction(SET, libbpf_sys::XDP_PASS as i32), instruction(libbpf_sys::BPF_JMP | libbpf_sys::BPF_EXIT, 0)];
    let (kind, name, licence) = (libbpf_sys::BPF_PROG_TYPE_XDP, c"crowfly_probe".as_ptr(), c"Dual MIT/GPL".as_ptr());
    // SAFETY: the strings end in zeroes, `code` has the given length, and the new descriptor has no other owner.
    let program = unsafe {
        let loaded =
            libbpf_sys::bpf_prog_load(kind, name, licence, code.as_ptr(), code.len() as _, std::ptr::null_mut());
        OwnedFd::from_raw_fd(Errno::result(loaded.max(-1))?)
    };
    Ok(loaded_length(program.as_fd())? != code.len())
}

/// Fails unless the program that is to be loaded is sure to stay in place.
pub fn check(object: &OpenObject) -> Result<()> {
    ensure!(!blinds_constants()?, "the kernel would move the program, to blind its constants");
    let Margin { length, padding, most_growth } = Margin::of(object)?;
    ensure!(
        most_growth <= padding,
        "the kernel might move the program: its {length} instructions could grow by {most_growth}"
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn instruction(code: u32, imm: u32) -> bpf_insn {
        bpf_insn { code: code as u8, imm: imm as i32, ..Default::default() }
    }

    #[test]
    fn calls_use_up_the_padding_and_a_loop_is_refused_whatever_there_is() {
        let (padding, lookup) = ([instruction(SET, 0); 40], instruction(CALL, libbpf_sys::BPF_FUNC_map_lookup_elem));
        let margin = Margin::of_code(&[&padding[..], &[lookup; 3], &padding[..5]].concat()).unwrap();
        assert_eq!((margin.padding, margin.most_growth), (40, 48));
        assert!(Margin::of_code(&[&padding[..], &[instruction(CALL, libbpf_sys::BPF_FUNC_loop)]].concat()).is_err());
    }
}
