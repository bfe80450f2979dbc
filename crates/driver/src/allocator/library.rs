//! Malloc libraries, by path or by a well-known name. Their code never runs in this process.

use std::os::fd::IntoRawFd;
use std::path::Path;
use std::process::{Command, Stdio};

use super::definition::{Allocator, Extent};
use super::spec::Spec;
use super::{c_source, pool};
use crate::call::{Defined, Symbol};
use crate::code::elf::{Elf, map_file};
use crate::subject::library::{Library, Loading};
use crate::system::module::PROGRAM;

/// Each name, its files from the most to the least wanted, and how to get it.
pub(super) const WELL_KNOWN: [(&str, &[&str], &str); 4] = [
    ("jemalloc", &["libjemalloc.so.2", "libjemalloc.so"], "Debian has it as libjemalloc2"),
    ("mimalloc", &["libmimalloc.so.3", "libmimalloc.so.2", "libmimalloc.so"], "Debian has it as libmimalloc2.0"),
    (
        "tcmalloc",
        &["libtcmalloc_minimal.so.4", "libtcmalloc.so.4", "libtcmalloc.so"],
        "Debian has it as libtcmalloc-minimal4",
    ),
    ("snmalloc", &["libsnmallocshim.so", "libsnmalloc.so"], "Its own build makes that file"),
];

pub(super) fn is_path(name: &str) -> bool {
    name.contains('/') || name.ends_with(".so") || name.contains(".so.") || c_source::is_a_c_file(name)
}

/// What the loader prints when it lists the files that it would load, with `file` preloaded.
fn loaders_list(file: &str) -> Result<String, String> {
    // SAFETY: `getauxval` has no preconditions.
    if unsafe { libc::getauxval(libc::AT_BASE) } == 0 {
        return Err("this program is linked statically, so it cannot load a library".to_owned());
    }
    let mut command = Command::new(PROGRAM);
    command.env("LD_PRELOAD", file).envs(["LD_TRACE_LOADED_OBJECTS", "LD_WARN", "LD_BIND_NOW"].map(|name| (name, "1")));
    let output =
        command.stdin(Stdio::null()).output().map_err(|error| format!("the loader cannot be asked: {error}"))?;
    Ok(String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned())
}

/// Where the loader finds the library with this file name.
fn search(name: &str) -> Option<String> {
    let list = loaders_list(name).ok()?;
    let place = list.lines().find_map(|line| line.trim().strip_prefix(name)?.strip_prefix(" => "))?;
    Some(place.rsplit_once(" (")?.0.to_owned())
}

/// A path that `LD_PRELOAD` can hold, which the loader splits at spaces and colons, and expands at `$`.
pub(super) fn preloadable(path: &str) -> std::io::Result<String> {
    let absolute = std::path::absolute(path)?;
    match absolute.to_str().filter(|text| !text.contains([' ', ':', '$', '\n'])) {
        Some(text) => Ok(text.to_owned()),
        // Every job inherits this descriptor.
        None => {
            let file = rustix::fs::open(path, rustix::fs::OFlags::RDONLY, rustix::fs::Mode::empty())?;
            Ok(format!("/proc/self/fd/{}", file.into_raw_fd()))
        }
    }
}

/// The end of an error, with each prefix that the library has a `malloc` and a `free` under.
fn prefixes_in(path: &str, exports: &[&str]) -> String {
    let has_a_free = |prefix: &&str| !prefix.is_empty() && exports.contains(&&*format!("{prefix}free"));
    let mut prefixes: Vec<&str> =
        exports.iter().filter_map(|name| name.strip_suffix("malloc")).filter(has_a_free).collect();
    prefixes.sort_by_key(|prefix| (prefix.len(), *prefix));
    prefixes.dedup();
    match prefixes.first() {
        Some(shortest) => format!("; it has these prefixes: {}. Try `{path}:prefix={shortest}`", prefixes.join(", ")),
        None => String::new(),
    }
}

fn open(path: &str, spec: &Spec) -> Result<Allocator<'static>, String> {
    let refuse = |cause: &dyn std::fmt::Display| format!("{path}: {cause}");
    if Path::new(path).is_dir() {
        return Err(refuse(&"it is a folder, and not a library"));
    }
    let compiled = c_source::is_a_c_file(path).then(|| c_source::compile(path)).transpose()?;
    let bytes = map_file(compiled.as_deref().unwrap_or(path))
        .map_err(|error| refuse(&format_args!("cannot open shared object file: {error}")))?;
    let elf = Elf::parse(&bytes).map_err(|cause| refuse(&cause))?;
    let prefix = spec.text("prefix").unwrap_or_default();
    let exports: Vec<&str> = elf.exports().map(|(name, _)| name).collect();
    let file = compiled.clone().map_or_else(|| preloadable(path), Ok).map_err(|error| refuse(&error))?;
    if pool::is_a_pool_library(&exports) && prefix.is_empty() {
        return pool::open(&file, &exports).map_err(|cause| refuse(&cause));
    }
    let is_defined = |symbol: Symbol| symbol.prefixed(prefix).is_some_and(|name| exports.contains(&&*name));
    let defined = Defined::from_fn(is_defined);
    if let Some(missing) = [Symbol::MALLOC, Symbol::FREE].into_iter().find(|&symbol| !defined.get(symbol)) {
        let name = missing.name();
        let hint = prefixes_in(path, &exports);
        return Err(format!("{path} defines no `{prefix}{name}` of its own, so it is not a malloc library{hint}"));
    }

    let is_a_complaint = |line: &&str| {
        ["cannot be preloaded", "not found", "undefined symbol", "error while"].iter().any(|words| line.contains(words))
    };
    if let Some(complaint) = loaders_list(&file)?
        .lines()
        .find(is_a_complaint)
        .filter(|line| !line.contains("undefined symbol") || elf.binds_at_once())
    {
        return Err(refuse(&format_args!("it cannot be loaded: {}", complaint.trim())));
    }
    // The C library would hand its own blocks to the `free` of a library that lacks these.
    let can_be_the_malloc = !prefix.is_empty() || (defined.get(Symbol::CALLOC) && defined.get(Symbol::REALLOC));
    let usual = if can_be_the_malloc || elf.forbids_dlopen() { "preload" } else { "dlopen" };
    let loadings = [("preload", Loading::Preloaded), ("dlopen", Loading::Opened)];
    let library = Library {
        path: file,
        prefix: prefix.to_owned(),
        defined,
        loading: crate::input::names::choose("way to load", spec.text("load").unwrap_or(usual), &loadings)?,
        can_be_opened: !elf.forbids_dlopen(),
        moves_the_break: elf.imports("sbrk") || elf.imports("brk"),
        wraps_threads: exports.contains(&"pthread_create"),
    };
    if library.loading == Loading::Opened && !library.can_be_opened {
        return Err(refuse(&"it was linked with `-z nodlopen`, so it can only be preloaded"));
    }
    Ok(Allocator { needs_a_fork: true, ..Allocator::c(Some(library), Extent::Unknown) })
}

pub(super) fn at_path(spec: &Spec) -> Result<Allocator<'static>, String> {
    let is_a_bare_name =
        !spec.name.contains('/') && !c_source::is_a_c_file(spec.name) && !Path::new(spec.name).exists();
    let searched = if is_a_bare_name { search(spec.name) } else { None };
    open(searched.as_deref().unwrap_or(spec.name), spec)
}

/// The path of the first of `files` that is installed.
pub(super) fn installed(files: &[&str]) -> Option<String> {
    // `make install` puts a library here, and the loader does not look until `ldconfig` has run.
    let local = |file: &str| Some(format!("/usr/local/lib/{file}")).filter(|path| Path::new(path).is_file());
    files.iter().find_map(|file| search(file).or_else(|| local(file)))
}

pub(super) fn well_known(files: &[&str], spec: &Spec) -> Option<Result<Allocator<'static>, String>> {
    installed(files).map(|path| open(&path, spec))
}
