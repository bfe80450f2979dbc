//! What another program needs in its environment to have an allocator as its malloc.

use std::path::Path;

use super::{library, registry, spec};
use crate::input::{InputError, names};

const OWN_LIBRARY: &str = "libheapquake_malloc.so";

/// An allocator, as a program gets it.
#[derive(Clone, Debug)]
pub struct Preload {
    /// The spec, as the user typed it.
    pub name: String,
    /// The path for `LD_PRELOAD`. The C library's malloc has none.
    pub library: Option<String>,
    /// The variables that the spec sets.
    pub environment: Vec<(String, String)>,
}

/// `cargo install` installs no libraries, so ours is looked for where a build or a user would put it.
fn own_library() -> Result<String, String> {
    let program = std::env::current_exe().unwrap_or_default();
    let folder = program.parent().unwrap_or(&program);
    let nearby = [folder.join(OWN_LIBRARY), folder.join("../lib").join(OWN_LIBRARY)];
    let found = nearby.iter().find_map(|path| path.canonicalize().ok()?.into_os_string().into_string().ok());
    let path = found.or_else(|| library::installed(&[OWN_LIBRARY])).ok_or_else(|| {
        format!(
            "thread-cached needs {OWN_LIBRARY} to run in another program. To get it, run `cargo build --release \
             -p heapquake-malloc` in Heapquake's source, and copy target/release/{OWN_LIBRARY} to {}",
            folder.display()
        )
    })?;
    library::preloadable(&path).map_err(|error| format!("{path}: {error}"))
}

fn library_of(name: &str) -> Result<Option<String>, String> {
    if registry::is_the_system(name) {
        return Ok(None);
    } else if names::same(name, "thread-cached") {
        return own_library().map(Some);
    }
    match registry::resolve(name)?.library {
        Some(library) if library.prefix.is_empty() => Ok(Some(library.path)),
        Some(_) => {
            Err(format!("{name} has a prefix on its functions, so a program's calls of malloc would not reach it"))
        }
        None => Err(format!(
            "{name} cannot be preloaded as a program's malloc; name a library's path, or one of: {}",
            registry::preloadable_allocators().join(", ")
        )),
    }
}

impl Preload {
    /// Reads a spec such as `MALLOC_ARENA_MAX=2 system` or `./libmine.so`.
    pub fn parse(text: &str) -> Result<Self, InputError> {
        let (environment, name) = spec::split_environment(text).map_err(InputError::new)?;
        let preloads = environment.iter().filter(|(name, _)| name == "LD_PRELOAD");
        let mut files = preloads.flat_map(|(_, list)| list.split([':', ' '])).filter(|file| !file.is_empty());
        // The loader would only warn of it, and the program would run on the C library's malloc.
        if let Some(missing) = files.find(|file| !Path::new(file).is_file() && library::installed(&[file]).is_none()) {
            return Err(InputError::new("LD_PRELOAD names it, and there is no such library").in_file(missing));
        }
        // A program's children may close the descriptors that they inherit, so they get a path to ours.
        let ours = format!("/proc/{}/", std::process::id());
        let library = library_of(name).map_err(InputError::new)?.map(|path| path.replacen("/proc/self/", &ours, 1));
        Ok(Self { name: text.to_owned(), library, environment })
    }
}
