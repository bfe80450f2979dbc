//! System calls and spin loops on x86-64, as a signal handler finds them.

use std::ffi::{c_long, c_void};

use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpAccess};

/// These act on the stack, the registers or the signal mask of the code that makes them, so no handler can make them
/// on its behalf.
pub(super) const CALLS_THAT_NEED_THEIR_CONTEXT: [c_long; 10] = [
    libc::SYS_clone,
    libc::SYS_clone3,
    libc::SYS_fork,
    libc::SYS_vfork,
    libc::SYS_execve,
    libc::SYS_exit,
    libc::SYS_rt_sigaction,
    libc::SYS_rt_sigprocmask,
    libc::SYS_rt_sigreturn,
    libc::SYS_sigaltstack,
];

/// In bytes.
pub(crate) const LONGEST_SPIN_LOOP: usize = 48;

/// # Safety
/// `context` is a signal handler's, and the reference ends before the handler returns.
unsafe fn registers<'c>(context: *mut c_void) -> &'c mut [libc::greg_t; 23] {
    // SAFETY: the caller's promise.
    unsafe { &mut (*context.cast::<libc::ucontext_t>()).uc_mcontext.gregs }
}

/// The number of a system call, and its arguments. After the call, its result stands in place of the number.
///
/// # Safety
/// `context` is a signal handler's.
pub(super) unsafe fn system_call(context: *mut c_void) -> [c_long; 7] {
    use libc::{REG_R8, REG_R9, REG_R10, REG_RAX, REG_RDI, REG_RDX, REG_RSI};
    // SAFETY: the caller's promise.
    let registers = unsafe { registers(context) };
    [REG_RAX, REG_RDI, REG_RSI, REG_RDX, REG_R10, REG_R8, REG_R9].map(|register| registers[register as usize])
}

/// # Safety
/// `context` is that of the handler for a dispatched system call.
pub(super) unsafe fn finish_system_call(context: *mut c_void, result: c_long) {
    // SAFETY: the caller's promise.
    unsafe { registers(context)[libc::REG_RAX as usize] = result };
}

/// Has the thread make the system call itself once the handler returns.
///
/// # Safety
/// `context` is that of the handler for a dispatched system call.
pub(super) unsafe fn repeat_system_call(context: *mut c_void) {
    const INSTRUCTION_BYTES: i64 = 2;
    // SAFETY: the caller's promise.
    unsafe { registers(context)[libc::REG_RIP as usize] -= INSTRUCTION_BYTES };
}

/// The instructions from `start`, as long as they neither call nor return.
fn straight_from(code: &[u8], start: u64) -> impl Iterator<Item = Instruction> {
    let decoder = Decoder::with_ip(64, &code[start as usize..], start, DecoderOptions::NONE);
    let stays = [FlowControl::Next, FlowControl::ConditionalBranch, FlowControl::UnconditionalBranch];
    decoder
        .into_iter()
        .take_while(move |instruction| !instruction.is_invalid() && stays.contains(&instruction.flow_control()))
}

/// Whether the instruction in the middle of `code` is part of a short loop that only watches memory: it has a `pause`,
/// or it reads the same addresses each time and writes nothing except atomically.
pub(crate) fn is_a_spin_loop(code: &[u8; 2 * LONGEST_SPIN_LOOP]) -> bool {
    let middle = LONGEST_SPIN_LOOP as u64;
    let mut ahead = straight_from(code, middle);
    let Some(last) = ahead.find(|instruction| {
        instruction.flow_control() == FlowControl::UnconditionalBranch
            || (instruction.flow_control() == FlowControl::ConditionalBranch
                && instruction.near_branch_target() <= middle)
    }) else {
        return false;
    };
    if last.near_branch_target() > middle {
        return false;
    }
    let body: Vec<_> = straight_from(code, last.near_branch_target())
        .take_while(|instruction| instruction.ip() <= last.ip())
        .collect();
    if body.last().map(Instruction::ip) != Some(last.ip()) {
        return false;
    }
    let is_a_write =
        |access| !matches!(access, OpAccess::None | OpAccess::NoMemAccess | OpAccess::Read | OpAccess::CondRead);
    let (mut factory, mut written, mut addressing) = (InstructionInfoFactory::new(), Vec::new(), Vec::new());
    let mut has_a_plain_store = false;
    for instruction in &body {
        let info = factory.info(instruction);
        let is_atomic = instruction.has_lock_prefix() || instruction.mnemonic() == Mnemonic::Xchg;
        for memory in info.used_memory().iter().filter(|memory| memory.access() != OpAccess::NoMemAccess) {
            has_a_plain_store |= is_a_write(memory.access()) && !is_atomic;
            addressing.extend([memory.base(), memory.index()].map(|register| register.full_register()));
        }
        let changed = info.used_registers().iter().filter(|used| is_a_write(used.access()));
        written.extend(changed.map(|used| used.register().full_register()));
    }
    let only_watches =
        !addressing.is_empty() && !has_a_plain_store && !addressing.iter().any(|register| written.contains(register));
    only_watches || body.iter().any(|instruction| instruction.mnemonic() == Mnemonic::Pause)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The answer for a thread that was found at this offset in `body`.
    fn spins(body: &[u8], offset: usize) -> bool {
        let mut code = [0xcc; 2 * LONGEST_SPIN_LOOP];
        code[LONGEST_SPIN_LOOP - offset..][..body.len()].copy_from_slice(body);
        is_a_spin_loop(&code)
    }

    #[test]
    fn a_loop_that_watches_one_word_spins_and_one_that_walks_a_list_works() {
        // mov eax, 1; xchg [rdi], eax; test eax, eax; jne start
        let exchange = b"\xb8\x01\0\0\0\x87\x07\x85\xc0\x75\xf5";
        assert_eq!([0, 7, 9].map(|offset| spins(exchange, offset)), [true; 3]);
        // pause; dec ecx; jne start
        assert!(spins(b"\xf3\x90\xff\xc9\x75\xfa", 4));
        // mov rdi, [rdi]; test rdi, rdi; jne start
        assert!(!spins(b"\x48\x8b\x3f\x48\x85\xff\x75\xf8", 3));
        // add [rdi], eax; dec ecx; jne start
        assert!(!spins(b"\x01\x07\xff\xc9\x75\xfa", 2));
        // mov eax, [rdi]; ret
        assert!(!spins(b"\x8b\x07\xc3", 0));
    }
}
