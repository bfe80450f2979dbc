//! Signs in a program's file that it gets memory elsewhere than from the malloc that can be preloaded.

use std::path::Path;

/// Text that stays in a program which has this allocator inside it, even when it is stripped.
const SIGNATURES: [(&str, &[u8]); 5] = [
    ("jemalloc", b"<jemalloc>: "),
    ("mimalloc", b"mimalloc: "),
    ("tcmalloc", b"TCMALLOC_RELEASE_RATE"),
    ("snmalloc", b"snmalloc::"),
    ("Go's allocator", b"\xff Go buildinf:"),
];

/// The names by which a program imports the functions of one allocator alone.
const OWN_INTERFACES: [(&str, &[u8]); 5] = [
    ("jemalloc's mallocx", b"mallocx\0"),
    ("mimalloc's mi_malloc", b"\0mi_malloc"),
    ("mimalloc's mi_new", b"\0mi_new"),
    ("tcmalloc's tc_malloc", b"\0tc_malloc\0"),
    ("TBB's scalable_malloc", b"\0scalable_malloc\0"),
];

fn first_found(program: &Path, texts: &[(&'static str, &[u8])]) -> Option<&'static str> {
    let bytes = std::fs::read(program).ok()?;
    texts.iter().find(|(_, text)| memchr::memmem::find(&bytes, text).is_some()).map(|&(name, _)| name)
}

pub(crate) fn allocator_inside(program: &Path) -> Option<&'static str> {
    first_found(program, &SIGNATURES)
}

pub(crate) fn own_interface_used_by(program: &Path) -> Option<&'static str> {
    first_found(program, &OWN_INTERFACES)
}
