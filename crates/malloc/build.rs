//! Link options for the shared library.

fn main() {
    // Without this, a change to any test would build the library again.
    println!("cargo::rerun-if-changed=build.rs");
    // Its blocks and its thread destructor outlive any `dlclose`.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");
}
