//! Builds the libraries that `record` and `try` preload, which the binary carries inside it.

use std::env;
use std::error::Error;
use std::path::PathBuf;
use std::process::Command;

fn main() -> Result<(), Box<dyn Error>> {
    build("shim", "recorder")?;
    build("probe", "probe")
}

fn build(folder: &str, name: &str) -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={folder}");
    // Under `cargo clippy` the wrapper is clippy, which then lints the shim too.
    println!("cargo::rerun-if-env-changed=RUSTC_WORKSPACE_WRAPPER");
    let compiler = [env::var_os("RUSTC_WORKSPACE_WRAPPER").filter(|wrapper| !wrapper.is_empty()), env::var_os("RUSTC")];
    let mut words = compiler.into_iter().flatten();
    let mut rustc = Command::new(words.next().ok_or("cargo did not name a compiler")?);
    rustc.args(words).args([
        "--edition=2024",
        "--crate-type=cdylib",
        "--crate-name",
        name,
        "--target",
        &env::var("TARGET")?,
    ]);
    rustc.args(["-Copt-level=3", "-Clto", "-Cpanic=abort", "-Cstrip=symbols", "-Clink-arg=-Wl,-z,defs"]);
    // C++ exceptions pass through the shim's operators.
    rustc.arg("-Cforce-unwind-tables");
    rustc.args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")));
    let shim = PathBuf::from(env::var("OUT_DIR")?).join(format!("{name}.so"));
    if rustc.arg(format!("{folder}/lib.rs")).arg("-o").arg(shim).status()?.success() {
        Ok(())
    } else {
        Err(format!("the {folder} did not build").into())
    }
}
