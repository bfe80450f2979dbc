//! The `heapquake` command.

/// The harness keeps its own memory away from `system`, and from every other heap under test.
#[global_allocator]
static HARNESS_MEMORY: dlmalloc::GlobalDlmalloc = dlmalloc::GlobalDlmalloc;

fn main() -> std::process::ExitCode {
    heapquake::main_with([])
}
