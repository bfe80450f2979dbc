//! Link options for the shared library.

fn main() {
    // Its blocks and its thread destructor outlive any `dlclose`.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");
}
