//! Writing files so that a reader never sees half of one.

use std::fs;
use std::io::{ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::NamedTempFile;

fn scratch_file(folder: &Path) -> std::io::Result<NamedTempFile> {
    tempfile::Builder::new().permissions(fs::Permissions::from_mode(0o666)).tempfile_in(folder)
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Makes `folder`, and proves that files can be written in it.
pub(crate) fn ensure_writable(folder: &Path) -> Result<()> {
    anyhow::ensure!(!folder.is_file(), "cannot write to the folder {}: it is a file", folder.display());
    let written = fs::create_dir_all(folder).and_then(|()| scratch_file(folder));
    written.map(drop).with_context(|| format!("cannot write to the folder {}", folder.display()))
}

/// Finds out early whether `write_atomically` can write to `path`.
pub(crate) fn ensure_can_be_written(path: &Path) -> Result<()> {
    anyhow::ensure!(!path.is_dir(), "cannot write {}: it is a folder", path.display());
    if is_special(path) { Ok(()) } else { ensure_writable(folder_of(path)) }
}

/// A file that takes its name, and the place of any earlier one, only when it is whole.
pub(crate) struct Draft<'p> {
    scratch: NamedTempFile,
    path: &'p Path,
}

impl<'p> Draft<'p> {
    pub(crate) fn beside(path: &'p Path) -> Result<Self> {
        ensure_can_be_written(path)?;
        let scratch = if is_special(path) { NamedTempFile::new() } else { scratch_file(folder_of(path)) };
        Ok(Self { scratch: scratch.with_context(|| format!("cannot write {}", path.display()))?, path })
    }

    pub(crate) fn file(&self) -> &fs::File {
        self.scratch.as_file()
    }

    pub(crate) fn keep(self) -> Result<()> {
        let path = self.path;
        let kept = if is_special(path) {
            self.scratch
                .reopen()
                .and_then(|mut whole| std::io::copy(&mut whole, &mut fs::File::create(path)?))
                .map(drop)
        } else {
            self.file().sync_all().and_then(|()| Ok(self.scratch.persist(path).map(drop)?))
        };
        kept.with_context(|| format!("cannot write {}", path.display()))
    }
}

/// Renaming over a device, a pipe or a link would replace it instead of writing to it.
fn is_special(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok_and(|found| !found.is_file())
}

pub(crate) fn write_atomically(path: &Path, bytes: &[u8]) -> Result<()> {
    let draft = Draft::beside(path)?;
    draft.file().write_all(bytes).with_context(|| format!("cannot write {}", path.display()))?;
    draft.keep()
}

/// A folder under `parent` that did not exist before, named after the time `started`.
pub(crate) fn new_folder(parent: &Path, started: &str) -> Result<PathBuf> {
    let stamp = started.trim_end_matches('Z').replace('T', "_").replace(':', "");
    let mut attempt = 1;
    loop {
        let folder = parent.join(if attempt == 1 { stamp.clone() } else { format!("{stamp}-{attempt}") });
        match fs::create_dir_all(parent).and_then(|()| fs::create_dir(&folder)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists && parent.is_dir() => attempt += 1,
            made => return made.with_context(|| format!("cannot make {}", folder.display())).map(|()| folder),
        }
    }
}

/// A file that is on no disk, so nothing is left behind, and no folder has to allow execution.
pub(crate) fn memory_file(name: &str, contents: &[u8]) -> std::io::Result<fs::File> {
    let mut file = fs::File::from(rustix::fs::memfd_create(name, rustix::fs::MemfdFlags::CLOEXEC)?);
    file.write_all(contents)?;
    Ok(file)
}

/// A path by which other processes can open a file of ours, with a position of their own.
pub(crate) fn path_for_others(file: &impl AsRawFd) -> String {
    format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd())
}
