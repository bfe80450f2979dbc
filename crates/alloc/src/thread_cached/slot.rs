//! One word of thread-local storage, which starts as 0 and has no destructor.

pub(super) use implementation::{get, set};

/// In a shared library `thread_local!` calls `__tls_get_addr`, which is slow and may itself
/// allocate. Stable Rust offers the other models only in assembly.
///
/// With `static-tls` the word uses the initial-exec model. That is the fastest in a library, but makes all of
/// the library's thread-local storage static, for which `dlopen` has little room. Otherwise it is a descriptor,
/// which the linker turns into a constant in a program, and which never allocates in a preloaded library.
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

    /// How far the word is from the thread pointer.
    #[cfg(feature = "static-tls")]
    #[inline(always)]
    fn offset() -> usize {
        let offset;
        // SAFETY: the instruction reads what the loader has written for the word above.
        unsafe {
            asm!(
                concat!("mov {0}, qword ptr [rip + ", name!(), "@GOTTPOFF]"),
                out(reg) offset,
                options(nostack, preserves_flags, readonly, pure),
            );
        }
        offset
    }

    #[cfg(not(feature = "static-tls"))]
    #[inline(always)]
    fn offset() -> usize {
        let offset;
        // SAFETY: this is the ABI's sequence for a descriptor. The ABI promises to keep all registers but
        // `rax`, but glibc before 2.40 may change those for vectors.
        unsafe {
            asm!(
                concat!("lea rax, [rip + ", name!(), "@TLSDESC]"),
                concat!("call qword ptr [rax + ", name!(), "@TLSCALL]"),
                out("rax") offset,
                out("xmm0") _, out("xmm1") _, out("xmm2") _, out("xmm3") _, out("xmm4") _, out("xmm5") _, out("xmm6") _, out("xmm7") _,
                out("xmm8") _, out("xmm9") _, out("xmm10") _, out("xmm11") _, out("xmm12") _, out("xmm13") _, out("xmm14") _, out("xmm15") _,
                out("xmm16") _, out("xmm17") _, out("xmm18") _, out("xmm19") _, out("xmm20") _, out("xmm21") _, out("xmm22") _, out("xmm23") _,
                out("xmm24") _, out("xmm25") _, out("xmm26") _, out("xmm27") _, out("xmm28") _, out("xmm29") _, out("xmm30") _, out("xmm31") _,
                out("k1") _, out("k2") _, out("k3") _, out("k4") _, out("k5") _, out("k6") _, out("k7") _,
            );
        }
        offset
    }

    #[inline(always)]
    pub(in super::super) fn get() -> usize {
        let value;
        // SAFETY: the instruction reads this thread's copy of the word above.
        unsafe {
            asm!("mov {0}, qword ptr fs:[{0}]", inout(reg) offset() => value, options(nostack, preserves_flags, readonly, pure));
        }
        value
    }

    pub(in super::super) fn set(value: usize) {
        // SAFETY: the instruction writes this thread's copy of the word above.
        unsafe {
            asm!("mov qword ptr fs:[{0}], {1}", in(reg) offset(), in(reg) value, options(nostack, preserves_flags))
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
