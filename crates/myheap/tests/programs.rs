//! C and C++ programs, built against the header and the library.

use std::path::Path;
use std::process::Command;

fn build_and_run(compiler: &str, source: &str) -> String {
    let built = std::env::current_exe().unwrap();
    let files = std::fs::read_dir(built.parent().unwrap()).unwrap().map(|entry| entry.unwrap().path());
    let is_archive = |name: &str| name.starts_with("libmyheap") && name.ends_with(".a");
    let archives = files.filter(|path| path.file_name().and_then(|name| name.to_str()).is_some_and(is_archive));
    let archive = archives.max_by_key(|path| path.metadata().unwrap().modified().unwrap()).unwrap();

    let program = Path::new(env!("CARGO_TARGET_TMPDIR")).join(source).with_extension("");
    let mut build = Command::new(compiler);
    build
        .args(["-Wall", "-Wextra", "-Werror", "-Iinclude", &format!("tests/{source}")])
        .arg(archive)
        .arg("-o")
        .arg(&program);
    assert!(build.status().unwrap().success());
    let output = Command::new(program).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn processes_share_a_heap_in_a_segment() {
    let expected = "\
list: 1 4 9 16 25
init: 8:16352
16 malloc: 120:16240
free: 8:88 120:16240
128 malloc: 8:88 280:16080
free: 8:88 120:136 280:16080
merge: 8:16352
after four processes: 8:16352
";
    assert_eq!(build_and_run("c++", "shared_segment.cpp"), expected);
}

#[test]
fn a_c_program_may_choose_the_size() {
    assert_eq!(build_and_run("cc", "own_size.c"), "968 1 1 1\n");
}
