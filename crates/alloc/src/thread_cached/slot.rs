//! One word of thread-local storage, which starts as 0 and has no destructor.

pub(super) use implementation::{get, set};

/// In a shared library `thread_local!` calls `__tls_get_addr`, which is slow and may itself
/// allocate. The initial-exec model does neither, and stable Rust offers it only in assembly.
#[cfg(all(target_arch = "x86_64", target_pointer_width = "64", not(feature = "portable")))]
mod implementation {
    use core::arch::{asm, global_asm};

    /// Two releases of this crate may be linked into one program.
    macro_rules! name {
        () => {
            concat!("heapquake_slot_", env!("CARGO_PKG_VERSION_MAJOR"), "_", env!("CARGO_PKG_VERSION_MINOR"))
        };
    }

    global_asm!(
        ".pushsection .tbss,\"awT\",@nobits",
        ".p2align 3",
        concat!(".globl ", name!()),
        concat!(".hidden ", name!()),
        concat!(".type ", name!(), ",@object"),
        concat!(name!(), ": .zero 8"),
        ".popsection",
    );

    #[inline(always)]
    pub(in super::super) fn get() -> usize {
        let value;
        // SAFETY: it reads this thread's copy of the word above.
        unsafe {
            asm!(
                concat!("mov {0}, qword ptr [rip + ", name!(), "@GOTTPOFF]"),
                "mov {0}, qword ptr fs:[{0}]",
                out(reg) value,
                options(nostack, preserves_flags, readonly, pure),
            );
        }
        value
    }

    pub(in super::super) fn set(value: usize) {
        // SAFETY: it writes this thread's copy of the word above.
        unsafe {
            asm!(
                concat!("mov {0}, qword ptr [rip + ", name!(), "@GOTTPOFF]"),
                "mov qword ptr fs:[{0}], {1}",
                out(reg) _,
                in(reg) value,
                options(nostack, preserves_flags),
            );
        }
    }
}

#[cfg(not(all(target_arch = "x86_64", target_pointer_width = "64", not(feature = "portable"))))]
mod implementation {
    std::thread_local!(static SLOT: core::cell::Cell<usize> = const { core::cell::Cell::new(0) });

    #[inline]
    pub(in super::super) fn get() -> usize {
        SLOT.get()
    }

    pub(in super::super) fn set(value: usize) {
        SLOT.set(value);
    }
}
