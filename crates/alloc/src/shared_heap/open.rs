//! Finding, making and joining a heap's file.

use std::format;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FallocateFlags, MemfdFlags, Mode, OFlags, fallocate, linkat, memfd_create};
use rustix::path::DecInt;

use super::errors::OpenError;
use super::format::{BLOCKS, OLDEST_VERSION, Preamble, SLOTS, VERSION, identity};
use super::handle::SharedHeap;
use super::journal::{Journalled, Unwatched};
use super::participants::{Participant, slots};
use super::presence;
use super::scan::empty_slot;
use super::tag::NO_ONE;
use super::transaction::{Transaction, transaction};
use crate::block::header::{FIRST, MAX_REGION, MIN_BLOCK};
use crate::block::layer::Blocks;
use crate::block::tlsf::Bins;
use crate::error::{Corruption, SetupError};
use crate::region::Region;

const SMALLEST: u64 = (BLOCKS + FIRST + MIN_BLOCK) as u64;

/// How to open a [`SharedHeap`]. By default it must exist already.
///
/// ```
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("heap");
/// // SAFETY: nothing but shared heaps uses this file.
/// let heap = unsafe { heapquake_alloc::SharedOptions::new().create(1 << 20).open(&path) }?;
/// # Ok::<(), heapquake_alloc::OpenError>(())
/// ```
#[derive(Clone, Debug)]
pub struct SharedOptions {
    size: Option<u64>,
    mode: u32,
}

impl Default for SharedOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl SharedOptions {
    /// Options that open a heap, and make none.
    pub fn new() -> Self {
        Self { size: None, mode: 0o600 }
    }

    /// Makes the heap if there is none, in a file of `size` bytes: up to 64 GiB, of which 20 KiB are
    /// bookkeeping. Processes that do so at once get one heap. All its space is reserved now.
    #[must_use]
    pub fn create(self, size: usize) -> Self {
        Self { size: Some(size as u64), ..self }
    }

    /// Sets the permissions of a new file. The default, `0o600`, keeps it private to its owner.
    #[must_use]
    pub fn mode(self, mode: u32) -> Self {
        Self { mode, ..self }
    }

    /// Opens the heap in the file at `path`.
    ///
    /// # Safety
    /// While it is open, nothing changes the file but shared heaps, and their users inside their
    /// own blocks.
    pub unsafe fn open(&self, path: impl AsRef<Path>) -> Result<SharedHeap, OpenError> {
        let path = path.as_ref();
        let file = match (open_file(path), self.size) {
            (Err(error), Some(size)) if error.kind() == ErrorKind::NotFound => {
                self.make(path, size)?;
                open_file(path)?
            }
            (file, _) => file?,
        };
        let len = checked_len(&file)?;
        // A copy may have holes, which a full file system would later answer with SIGBUS.
        if file.metadata()?.blocks() * 512 < len {
            reserve(&file, len)?;
        }
        join(file, len)
    }

    /// Opens the heap called `name`, which lives in memory until it is removed or the machine restarts.
    ///
    /// # Safety
    /// As for [`open`](Self::open).
    pub unsafe fn open_named(&self, name: &str) -> Result<SharedHeap, OpenError> {
        // SAFETY: the caller's promise.
        unsafe { self.open(SharedHeap::path_of(name)?) }
    }

    /// The file gets its name only when it is whole, so a death on the way leaves nothing to open.
    fn make(&self, path: &Path, size: u64) -> Result<(), OpenError> {
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let mut options = File::options();
        options.read(true).write(true).mode(0o600);
        let (file, draft) = match options.clone().custom_flags(libc::O_TMPFILE).open(folder) {
            Ok(file) => (file, None),
            // Some file systems have no files without a name.
            Err(_) => {
                let unique = core::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), std::process::id());
                let draft = folder.join(format!(".heap-{unique:x}"));
                (options.create_new(true).open(&draft)?, Some(draft))
            }
        };
        let made = format(&file, size, true).and_then(|()| {
            file.set_permissions(fs::Permissions::from_mode(self.mode))?;
            let source = draft.clone().unwrap_or_else(|| descriptor_path(&file));
            Ok(linkat(CWD, source, CWD, path, AtFlags::SYMLINK_FOLLOW).map_err(io::Error::from)?)
        });
        if let Some(draft) = draft {
            _ = fs::remove_file(draft);
        }
        // Another process was first, and may have taken the last of the space to be so.
        made.or_else(|error| if path.exists() { Ok(()) } else { Err(error) })
    }
}

impl SharedHeap {
    /// Makes a heap with no name, which ends with its last handle. Its memory is taken as it is used.
    pub fn anonymous(size: usize) -> Result<Self, OpenError> {
        let file = File::from(memfd_create("heapquake", MemfdFlags::CLOEXEC).map_err(io::Error::from)?);
        format(&file, size as u64, false)?;
        join(file, size as u64)
    }

    /// Opens the same heap again, as another participant. A forked child should do so, and then drop
    /// the handle that it inherited: while it has that, its parent counts as alive.
    pub fn reopen(&self) -> Result<Self, OpenError> {
        join(open_again(&self.file)?, self.mapping.len() as u64)
    }

    /// The file of the heap called `name`. Remove it to remove the heap; open handles go on working.
    pub fn path_of(name: &str) -> io::Result<PathBuf> {
        match name.strip_prefix('/').unwrap_or(name) {
            name if name.contains('/') || matches!(name, "" | "." | "..") => {
                Err(io::Error::new(ErrorKind::InvalidInput, "a heap's name is one word, with no slash in it"))
            }
            name => Ok(Path::new("/dev/shm").join(name)),
        }
    }
}

fn descriptor_path(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

fn open_file(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).open(path)
}

fn reserve(file: &File, len: u64) -> io::Result<()> {
    Ok(rustix::io::retry_on_intr(|| fallocate(file, FallocateFlags::empty(), 0, len))?)
}

/// Makes an empty file that no one else has an empty heap.
fn format(file: &File, size: u64, reserved: bool) -> Result<(), OpenError> {
    match size {
        ..SMALLEST => return Err(SetupError::TooSmall.into()),
        SMALLEST..=MAX_REGION if reserved => reserve(file, size)?,
        SMALLEST..=MAX_REGION => file.set_len(size)?,
        _ => return Err(SetupError::TooLarge(MAX_REGION).into()),
    }
    file.write_all_at(&identity(VERSION, size), 0)?;
    let mapping = Region::of_file(file.as_fd(), size)?;
    // SAFETY: the mapping is large enough, and no one else has the file.
    Blocks::<_, Bins>::format(unsafe { Journalled::new(&mapping, Unwatched) })?.store.commit();
    Ok(())
}

/// The file's length, if it says that it is a heap of this format and of that length.
fn checked_len(file: &File) -> Result<u64, OpenError> {
    let (metadata, mut found) = (file.metadata()?, [0; 24]);
    let read = if metadata.is_file() { file.read_at(&mut found, 0)? } else { return Err(OpenError::Foreign) };
    let version = u32::from_ne_bytes([found[8], found[9], found[10], found[11]]);
    let (len, expected) = (metadata.len(), identity(version, metadata.len()));
    match read {
        _ if found[..read.min(8)] != expected[..read.min(8)] => Err(OpenError::Foreign),
        ..24 => Err(OpenError::Truncated),
        _ if found[12..16] != expected[12..16] || version < OLDEST_VERSION => Err(OpenError::Foreign),
        _ if version > VERSION => Err(OpenError::NewerFormat(version)),
        _ if found != expected || !(SMALLEST..=MAX_REGION).contains(&len) => Err(OpenError::Truncated),
        _ => Ok(len),
    }
}

/// Opens the same file anew, with locks of its own.
fn open_again(file: &File) -> io::Result<File> {
    let flags = OFlags::RDWR | OFlags::CLOEXEC;
    let descriptors = rustix::fs::open(c"/proc/self/fd", OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    Ok(rustix::fs::openat(descriptors, DecInt::from_fd(file), flags, Mode::empty())?.into())
}

/// `file` is a heap of `len` bytes. Nothing is allocated here, since this heap may be the global allocator.
fn join(file: File, len: u64) -> Result<SharedHeap, OpenError> {
    // A mapping keeps its open file, and so that file's locks. It can outlast its process while
    // another reads that process's memory map, and the dead would then count as alive.
    let mapping = Region::of_file(open_again(&file).as_ref().unwrap_or(&file).as_fd(), len)?;
    // SAFETY: the mapping is a heap's.
    let preamble = unsafe { Preamble::of(&mapping) };
    let participant = presence::at_the_door(&file, || {
        if !presence::is_taken(&file, 1..=SLOTS as u16) {
            // SAFETY: no one has the heap open, and no one can join while we are at the door.
            unsafe { wake(&mapping) }?;
        } else if !preamble.is_compatible() {
            return Err(OpenError::OtherPlatform);
        }
        take_slot(&file, &mapping).ok_or(OpenError::TooManyParticipants)
    })??;
    Ok(SharedHeap { mapping, file, participant, spinner: Default::default() })
}

/// Takes an empty slot, or else one whose participant closed its handle. That participant's blocks are meant to
/// stay, and are left to no one.
fn take_slot(file: &File, mapping: &Region) -> Option<Participant> {
    // Trying a slot takes a system call, so that is done outside the lock.
    let mut is_empty = [false; SLOTS];
    let mut is_closed = [false; SLOTS];
    transaction(mapping, |heap| {
        for slot in slots() {
            is_empty[usize::from(slot)] = heap.count(slot) == 0;
            is_closed[usize::from(slot)] = !heap.is_open(slot);
        }
    });
    let empty = slots().filter(|&slot| is_empty[usize::from(slot)]);
    let candidates = empty.chain(slots().filter(|&slot| is_closed[usize::from(slot)]));
    for slot in candidates {
        if !presence::take(file, slot) {
            continue;
        }
        let Some(last) = transaction(mapping, |heap| heap.is_reusable(slot).then(|| heap.occupant(slot))) else {
            // The slot's participant has allocated and died since the first look.
            presence::release(file, slot);
            continue;
        };
        empty_slot(mapping, last, |heap, at| heap.hand_over(at, NO_ONE));
        let pid = std::process::id();
        return Some(transaction(mapping, |heap| heap.open(slot, pid)));
    }
    None
}

/// Readies a heap that no one has open. After a copy or a reboot its lock may name a holder of whom
/// the kernel knows nothing, so the lock is made anew.
///
/// # Safety
/// `mapping` is all of a heap's file, which no one else uses.
unsafe fn wake(mapping: &Region) -> Result<(), Corruption> {
    // SAFETY: the caller's promise, which is as good as the lock.
    unsafe {
        let store = Journalled::new(mapping, Unwatched);
        crate::error::ensure(store.is_sound(), "the journal is damaged", 0)?;
        let mut heap = Transaction::new(store);
        heap.recover();
        heap.verify()?;
        heap.clear_bookmark();
        heap.commit();
        Preamble::of(mapping).reset();
    }
    Ok(())
}
