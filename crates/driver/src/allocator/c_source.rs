//! Compiling a C file that holds a malloc, a heap on a pool, or a malloc-lab solution.

use std::os::fd::IntoRawFd;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::input::names::printable;
use crate::input::text::read_text;

const MAX_SOURCE_BYTES: u64 = 64 << 20;

/// A header of the same name beside the user's file goes before these.
const FILES: [(&str, &str); 4] = [
    ("heapquake_pool.h", include_str!("../../include/heapquake_pool.h")),
    ("mm.h", include_str!("../../include/malloc_lab/mm.h")),
    ("memlib.h", include_str!("../../include/malloc_lab/memlib.h")),
    (LAB_ADAPTER, include_str!("../../include/malloc_lab/adapter.c")),
];
const LAB_ADAPTER: &str = "adapter.c";

pub(super) fn is_a_c_file(path: &str) -> bool {
    Path::new(path).extension().is_some_and(|extension| extension.eq_ignore_ascii_case("c"))
}

/// Returns a path of the library, which stays open for as long as this process and its children run.
pub(crate) fn compile(path: &str) -> Result<String, String> {
    let refuse = |cause: &dyn std::fmt::Display| format!("{path}: {cause}");
    let bytes = std::fs::read(path).map_err(|error| refuse(&error))?;
    // A comment may be in any encoding, which the compiler does not mind.
    let decoded = read_text(&*bytes, MAX_SOURCE_BYTES).ok();
    let text = decoded.clone().unwrap_or_else(|| String::from_utf8_lossy(&bytes).into_owned());
    let folder = tempfile::tempdir().map_err(|error| refuse(&error))?;
    for (name, contents) in FILES {
        std::fs::write(folder.path().join(name), contents).map_err(|error| refuse(&error))?;
    }
    // A name that begins with a dash must not pass for an option.
    let mut source = Path::new(".").join(path).components().collect::<std::path::PathBuf>();
    let library = folder.path().join("library.so");
    let own_folder = source.with_file_name("");
    if let Some(decoded) = decoded.filter(|_| crate::input::text::is_utf16(&bytes)) {
        source = folder.path().join("source.c");
        std::fs::write(&source, format!("#line 1 {path:?}\n{decoded}")).map_err(|error| refuse(&error))?;
    }

    let compiler = std::env::var("CC").ok().and_then(|line| shlex::split(&line)).filter(|words| !words.is_empty());
    let compiler = compiler.unwrap_or_else(|| vec!["cc".to_owned()]);
    let mut command = Command::new(&compiler[0]);
    // Without the last two options, the compiler may turn a calloc's own malloc and memset into a call of calloc,
    // and reorder the accesses of a header through different types.
    command.args(&compiler[1..]).args([
        "-shared",
        "-fPIC",
        "-pthread",
        "-O2",
        "-g",
        "-fno-builtin",
        "-fno-strict-aliasing",
    ]);
    command.args(["-Wl,-z,defs", "-Wl,-Bsymbolic", "-iquote"]).arg(own_folder).arg("-I").arg(folder.path());
    command.args(["-x", "c"]).arg(source).arg("-o").arg(&library);
    let words: Vec<&str> =
        text.split(|letter: char| !letter.is_alphanumeric() && letter != '_').filter(|word| !word.is_empty()).collect();
    if words.contains(&"mm_init") && !words.contains(&"heapquake_pool_create") {
        command.arg("-DDRIVER").arg(folder.path().join(LAB_ADAPTER));
        if words.windows(2).any(|pair| pair == ["bool", "mm_init"]) {
            command.arg("-DMM_INIT_RETURNS_BOOL");
        }
    }
    let output = command.args(["-lm", "-ldl"]).stdin(Stdio::null()).output();
    let output = output.map_err(|error| {
        refuse(&format_args!("it takes a C compiler, and `{}` cannot be run: {error}", compiler[0]))
    })?;
    if !output.status.success() {
        let lines: Vec<String> =
            String::from_utf8_lossy(&output.stderr).lines().map(|line| printable(&line.replace('\t', " "))).collect();
        return Err(refuse(&format_args!("it does not compile:\n{}", lines.join("\n"))));
    }
    let file = rustix::fs::open(&library, rustix::fs::OFlags::RDONLY, rustix::fs::Mode::empty())
        .map_err(|error| refuse(&error))?;
    Ok(format!("/proc/self/fd/{}", file.into_raw_fd()))
}
