//! The library, from C, C++ and Python.

use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

/// Cargo builds the library beside this test.
fn folder() -> PathBuf {
    std::env::current_exe().unwrap().parent().unwrap().to_owned()
}

fn printed(output: Output) -> String {
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn c_and_cpp_can_make_every_call() {
    for (compiler, language) in [("cc", "c"), ("c++", "c++")] {
        let program = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("shared-{language}"));
        let mut build = Command::new(compiler);
        build.args(["-Wall", "-Wextra", "-Werror", "-Iinclude", "-x", language, "tests/interface.c"]);
        printed(build.arg("-L").arg(folder()).args(["-lheapquake_shared", "-o"]).arg(&program).output().unwrap());
        let output =
            Command::new(&program).arg(program.with_extension("heap")).env("LD_LIBRARY_PATH", folder()).output();
        assert_eq!(printed(output.unwrap()), "0 1028080 1028080 0 0\n");
    }
}

#[test]
fn python_sends_files_to_a_rust_program() {
    let name = format!("heapquake-python-{}", std::process::id());
    let files = ["Cargo.toml", "/dev/null", "tests/interface.c"];
    let mut receive = Command::new(folder().join("../examples/receive"));
    let mut receiver = receive.args([&name, "3"]).stdout(Stdio::piped()).spawn().unwrap();
    let mut send = Command::new("python3");
    let sent =
        send.arg("examples/send.py").arg(folder().join("libheapquake_shared.so")).arg(&name).args(files).output();
    if !sent.as_ref().is_ok_and(|sent| sent.status.success()) {
        receiver.kill().unwrap();
    }
    let received = receiver.wait_with_output().unwrap();
    printed(sent.unwrap());
    let describe = |file| {
        let text = std::fs::read_to_string(file).unwrap();
        format!("{} bytes, {} lines\n", text.len(), text.lines().count())
    };
    assert_eq!(printed(received), files.map(describe).concat());
}
