//! The machine-specific part for x86-64: decoding, the breakpoint, and reading an interrupted thread.

use std::ffi::c_void;

use iced_x86::{Decoder, DecoderOptions, FlowControl, InstructionInfoFactory, Mnemonic, OpAccess, OpKind, Register};

use super::exchange::{Exchange, Registers};
use super::{Access, Flow, Instruction};

pub(crate) const IS_SUPPORTED: bool = true;
/// The opcode of `int3`.
pub(super) const BREAKPOINT: u8 = 0xcc;

/// The instructions of the function at `address`, up to the first that is not valid.
pub(super) fn decode(function: &[u8], address: u64) -> Vec<Instruction> {
    let decoder = Decoder::with_ip(64, function, address, DecoderOptions::NONE);
    let decoded: Vec<_> = decoder.into_iter().take_while(|instruction| !instruction.is_invalid()).collect();
    let has_frame_pointer = decoded.iter().any(|instruction| {
        (instruction.mnemonic(), instruction.op0_register(), instruction.op1_register())
            == (Mnemonic::Mov, Register::RBP, Register::RSP)
    });
    let mut factory = InstructionInfoFactory::new();
    let mut describe = |instruction: &iced_x86::Instruction| {
        let accesses =
            factory.info(instruction).used_memory().iter().map(|memory| match (memory.base(), memory.access()) {
                (Register::RSP, _) | (_, OpAccess::None | OpAccess::NoMemAccess) => Access::None,
                (Register::RBP, _) if has_frame_pointer => Access::None,
                _ if memory.segment() == Register::FS => Access::None,
                (_, OpAccess::Read | OpAccess::CondRead) => Access::Read,
                _ if instruction.has_lock_prefix() || instruction.mnemonic() == Mnemonic::Xchg => Access::Atomic,
                _ => Access::Write,
            });
        Instruction {
            address: instruction.ip(),
            flow: flow(instruction),
            access: accesses.max().unwrap_or(Access::None),
            mentions: instruction.is_ip_rel_memory_operand().then(|| instruction.ip_rel_memory_address()),
            exchange: exchange(instruction),
        }
    };
    decoded.iter().map(&mut describe).collect()
}

/// The general registers, in the order in which a signal's context has them.
const REGISTERS: [Register; 17] = {
    use Register::*;
    [R8, R9, R10, R11, R12, R13, R14, R15, RDI, RSI, RBP, RBX, RDX, RAX, RCX, RSP, RIP]
};

fn exchange(instruction: &iced_x86::Instruction) -> Option<Exchange> {
    if instruction.mnemonic() != Mnemonic::Cmpxchg || !instruction.has_lock_prefix() {
        return None;
    }
    let number = |register| REGISTERS.iter().position(|&known| known == register);
    // The decoder has added the instruction's address in the file, and the register has the one in memory.
    let own_address = if instruction.is_ip_rel_memory_operand() { instruction.ip() } else { 0 };
    Some(Exchange {
        site: instruction.ip() as u32,
        base: number(instruction.memory_base()),
        index: number(instruction.memory_index()),
        scale: instruction.memory_index_scale().into(),
        displacement: instruction.memory_displacement64().wrapping_sub(own_address),
        bytes: instruction.memory_size().size(),
    })
}

/// # Safety
/// `context` is a signal handler's.
pub(super) unsafe fn registers(context: *mut c_void) -> Registers {
    // SAFETY: the caller's promise.
    let all = unsafe { &(*context.cast::<libc::ucontext_t>()).uc_mcontext.gregs };
    std::array::from_fn(|number| all[number] as u64)
}

fn flow(instruction: &iced_x86::Instruction) -> Flow {
    let is_direct = instruction.op0_kind() == OpKind::NearBranch64;
    let target = instruction.near_branch_target();
    let slot = instruction.is_ip_rel_memory_operand().then(|| instruction.ip_rel_memory_address());
    match instruction.flow_control() {
        _ if matches!(instruction.mnemonic(), Mnemonic::Nop | Mnemonic::Int3) => Flow::Padding,
        FlowControl::ConditionalBranch => Flow::Branch(target),
        FlowControl::UnconditionalBranch => Flow::Jump(target),
        FlowControl::Call if is_direct => Flow::Call(target),
        FlowControl::IndirectBranch => slot.map_or(Flow::JumpAnywhere, Flow::JumpThrough),
        FlowControl::IndirectCall => slot.map_or(Flow::CallAnywhere, Flow::CallThrough),
        FlowControl::Return | FlowControl::Exception => Flow::End,
        _ => Flow::Next,
    }
}

/// # Safety
/// `context` is a signal handler's.
pub(super) unsafe fn probe(context: *mut c_void) -> super::Probe {
    const SYSCALL: [u8; 2] = [0x0f, 0x05];
    const PAUSE: [u8; 2] = [0xf3, 0x90];
    const LOAD_SCHED_YIELD: [u8; 5] = [0xb8, libc::SYS_sched_yield as u8, 0, 0, 0];
    // SAFETY: the caller's promise.
    let registers = unsafe { &(*context.cast::<libc::ucontext_t>()).uc_mcontext.gregs };
    let next = registers[libc::REG_RIP as usize] as usize;
    let result = registers[libc::REG_RAX as usize];
    // Only the page of the next instruction is known to be mapped.
    let matches = |back: usize, expected: &[u8]| {
        let start = next.wrapping_sub(back);
        let is_on_the_page = start / 4096 == next / 4096 && (start + expected.len() - 1) / 4096 == next / 4096;
        // SAFETY: the bytes lie on a page of code.
        let byte = |offset| unsafe { std::ptr::with_exposed_provenance::<u8>(start + offset).read_volatile() };
        is_on_the_page && expected.iter().enumerate().all(|(offset, &expected)| byte(offset) == expected)
    };
    let is_after_a_wait = matches(2, &SYSCALL) && (result == -i64::from(libc::EINTR) || matches(7, &LOAD_SCHED_YIELD));
    // The kernel has wound an interrupted wait back, so that it starts again.
    let is_before_a_wait = matches(0, &SYSCALL) && result == libc::SYS_futex;
    // An exchange in a spin loop goes through rax, so that is left out.
    let steady = (libc::REG_R8..=libc::REG_RSP).filter(|&register| register != libc::REG_RAX);
    super::Probe {
        is_waiting: is_after_a_wait || is_before_a_wait || matches(2, &PAUSE) || matches(0, &PAUSE),
        is_at_a_system_call: matches(2, &SYSCALL) || is_before_a_wait,
        instruction: next,
        registers: steady
            .fold(0, |hash: u64, register| hash.wrapping_mul(0x100_0000_01b3) ^ registers[register as usize] as u64),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_memory_that_others_can_see_counts() {
        // mov rax, [rdi]; mov [rsp], rax; lock cmpxchg [rdi], rsi; lea rax, [rip + 1]; jne 0x100; ret
        let code = b"\x48\x8b\x07\x48\x89\x04\x24\xf0\x48\x0f\xb1\x37\x48\x8d\x05\x01\0\0\0\x75\xeb\xc3";
        let decoded = decode(code, 0x100);
        let accesses: Vec<_> = decoded.iter().map(|instruction| instruction.access).collect();
        assert_eq!(accesses, [Access::Read, Access::None, Access::Atomic, Access::None, Access::None, Access::None]);
        assert_eq!(
            (decoded[3].mentions, decoded[4].flow, decoded[5].flow),
            (Some(0x114), Flow::Branch(0x100), Flow::End)
        );
    }

    #[test]
    fn a_compare_and_swap_tells_where_its_word_is() {
        // lock cmpxchg [rdi + 8 * rcx + 16], rsi; lock cmpxchg [rip + 32], ecx
        let decoded = decode(b"\xf0\x48\x0f\xb1\x74\xcf\x10\xf0\x0f\xb1\x0d\x20\0\0\0", 0x100);
        let [rdi, rcx, rip] = [libc::REG_RDI, libc::REG_RCX, libc::REG_RIP].map(|register| Some(register as usize));
        let indexed = Exchange { site: 0x100, base: rdi, index: rcx, scale: 8, displacement: 16, bytes: 8 };
        let relative = Exchange { site: 0x107, base: rip, index: None, scale: 1, displacement: 40, bytes: 4 };
        assert_eq!([decoded[0].exchange, decoded[1].exchange], [Some(indexed), Some(relative)]);
    }
}
