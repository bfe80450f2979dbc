//! What lies behind shared mappings, be it a file, a memfd, anonymous memory or a System V segment, and its copy.
//!
//! Only `Object::new` and `Object::add` allocate. The methods that read the original open files, and may change
//! the access to a mapping. So they are for a forked process: closing a file would end the parent's record locks on it.

use std::ffi::{CString, OsStr};
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::ptr::with_exposed_provenance_mut;

use rustix::fs::{MemfdFlags, Mode, OFlags, SeekFrom, memfd_create, seek};
use rustix::io::Errno;
use rustix::mm::{MapFlags, MprotectFlags, ProtFlags, mmap, mmap_anonymous, mprotect};

use super::maps::Mapping;
use crate::system::resident::{has_swapped_pages, visit_resident_pages};

/// Every job copies an object anew, so one with more data than this is not copied.
pub(super) const MOST_BYTES: u64 = 256 << 20;
const COPY_NAME: &str = "copy for a job";
/// Data is read in pieces of at most this size, which divides every page size.
const PIECE: usize = 4096;

/// Tells objects apart. A System V segment's inode is its id, which another object may have too.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Identity {
    device: u64,
    inode: u64,
    pub(super) name: Vec<u8>,
}

/// A mapping of an object.
struct View {
    addresses: Range<usize>,
    offset: u64,
    is_readable: bool,
}

pub(super) struct Object {
    pub(super) identity: Identity,
    views: Vec<View>,
    /// The program's descriptors of it, through which an allocator may grow it or punch holes in it.
    descriptors: Vec<RawFd>,
    /// A path at which it may be possible to open it.
    path: CString,
    /// Whether it lives in memory, so that a page which is neither resident nor swapped is a hole.
    is_in_memory: bool,
    copy: File,
    copy_inode: u64,
}

impl Object {
    /// The object behind `mapping`, with no view yet, and an empty copy.
    pub(super) fn new(mapping: &Mapping) -> io::Result<Self> {
        let identity = Identity { device: mapping.device, inode: mapping.inode, name: mapping.name.to_vec() };
        let descriptors = descriptors_of(&identity)?;
        let path = descriptors.first().map_or(identity.name.clone(), |number| format!("/proc/self/fd/{number}").into());
        let copy = File::from(memfd_create(COPY_NAME, MemfdFlags::CLOEXEC)?);
        let of_the_copy = copy.metadata()?;
        let is_in_memory = mapping.device == of_the_copy.dev() || mapping.name.starts_with(b"/dev/shm/");
        let path = CString::new(path)?;
        Ok(Self { identity, views: Vec::new(), descriptors, path, is_in_memory, copy, copy_inode: of_the_copy.ino() })
    }

    pub(super) fn add(&mut self, mapping: &Mapping) {
        let is_readable = mapping.access.contains(ProtFlags::READ);
        self.views.push(View { addresses: mapping.addresses.clone(), offset: mapping.offset, is_readable });
    }

    pub(super) fn is_behind(&self, mapping: &Mapping) -> bool {
        let Identity { device, inode, name } = &self.identity;
        (*device, *inode, &name[..]) == (mapping.device, mapping.inode, mapping.name)
    }

    pub(super) fn has_the_view(&self, mapping: &Mapping) -> bool {
        self.is_behind(mapping) && self.addresses().any(|addresses| addresses == mapping.addresses)
    }

    pub(super) fn copy_is_behind(&self, mapping: &Mapping) -> bool {
        is_a_copy(mapping.name) && mapping.inode == self.copy_inode
    }

    /// Whether the original is itself a job's copy, to which no other process writes.
    pub(super) fn is_a_copy(&self) -> bool {
        is_a_copy(&self.identity.name)
    }

    pub(super) fn addresses(&self) -> impl Iterator<Item = Range<usize>> {
        self.views.iter().map(|view| view.addresses.clone())
    }

    /// Copies the data, and leaves holes as holes. The error is `FileTooLarge` if there is too much of it.
    pub(super) fn fill_copy(&self) -> io::Result<()> {
        let file = self.open();
        let mapped_len = self.views.iter().map(|view| view.offset + view.addresses.len() as u64).max().unwrap_or(0);
        self.copy.set_len(file.as_ref().map_or(Ok(mapped_len), |file| file.metadata().map(|data| data.len()))?)?;
        let mut total = 0;
        self.for_each_extent(file.as_ref(), &mut |extent, _| {
            total += extent.end - extent.start;
            if total > MOST_BYTES { Err(ErrorKind::FileTooLarge.into()) } else { Ok(()) }
        })?;
        self.for_each_piece(file.as_ref(), |offset, piece| {
            if piece == &[0; PIECE][..piece.len()] { Ok(()) } else { self.copy.write_all_at(piece, offset) }
        })
    }

    /// Whether the original holds what the copy does.
    pub(super) fn matches_copy(&self) -> bool {
        let mut copied = [0; PIECE];
        let compare = |offset, piece: &[u8]| {
            let copied = &mut copied[..piece.len()];
            self.copy.read_exact_at(copied, offset)?;
            if piece == copied { Ok(()) } else { Err(ErrorKind::InvalidData.into()) }
        };
        self.for_each_piece(self.open().as_ref(), compare).is_ok()
    }

    /// Maps the copy in the place of `mapping`. `sharing` says whether forked children will share it.
    ///
    /// # Safety
    /// `mapping` is of this object or its copy, the two hold the same, and no other thread uses them.
    pub(super) unsafe fn map_copy(&self, mapping: &Mapping, sharing: MapFlags) -> io::Result<()> {
        let (start, len) = (with_exposed_provenance_mut(mapping.addresses.start), mapping.addresses.len());
        let flags = sharing | MapFlags::FIXED | MapFlags::NORESERVE;
        // SAFETY: the caller's promise.
        unsafe { mmap(start, len, mapping.access, flags, &self.copy, mapping.offset) }?;
        Ok(())
    }

    /// Puts the copy behind the program's descriptors. The locks on the original stay with the parent.
    pub(super) fn redirect_descriptors(&self) -> io::Result<()> {
        for &number in &self.descriptors {
            // SAFETY: the calls take any number, and zeroes are a valid `stat`. The descriptor stays open, so its
            // owner can still close it.
            unsafe {
                let mut status: libc::stat = std::mem::zeroed();
                // Another thread may have closed the descriptor before the fork.
                if libc::fstat(number, &mut status) != 0 || status.st_ino != self.identity.inode {
                    continue;
                }
                libc::lseek(self.copy.as_raw_fd(), libc::lseek(number, 0, libc::SEEK_CUR), libc::SEEK_SET);
                if libc::dup3(self.copy.as_raw_fd(), number, libc::O_CLOEXEC) < 0 {
                    return Err(io::Error::last_os_error());
                }
            }
        }
        Ok(())
    }

    fn open(&self) -> Option<File> {
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let file = File::from(rustix::fs::open(&*self.path, flags, Mode::empty()).ok()?);
        file.metadata().is_ok_and(|data| data.is_file() && data.ino() == self.identity.inode).then_some(file)
    }

    /// Visits each range of offsets that may hold data, with its address if there is no `file` to read it from.
    /// Reading a hole through a mapping would take memory for it in the original.
    fn for_each_extent(
        &self,
        file: Option<&File>,
        visit: &mut dyn FnMut(Range<u64>, usize) -> io::Result<()>,
    ) -> io::Result<()> {
        if let Some(file) = file {
            let mut end = 0;
            loop {
                let start = match seek(file, SeekFrom::Data(end)) {
                    Err(Errno::NXIO) => return Ok(()),
                    start => start?,
                };
                end = seek(file, SeekFrom::Hole(start))?;
                visit(start..end, 0)?;
            }
        }
        let holes_are_known = self.is_in_memory && !has_swapped_pages();
        for View { addresses, offset, is_readable } in &self.views {
            if !is_readable {
                // SAFETY: allowing reads changes no data.
                unsafe {
                    mprotect(with_exposed_provenance_mut(addresses.start), addresses.len(), MprotectFlags::READ)
                }?;
            }
            let mut visit_addresses = |start: usize, len: usize| {
                let offset = offset + (start - addresses.start) as u64;
                visit(offset..offset + len as u64, start)
            };
            let mut outcome = Ok(());
            if holes_are_known {
                visit_resident_pages(addresses.clone(), |page| {
                    if outcome.is_ok() {
                        outcome = visit_addresses(page, rustix::param::page_size());
                    }
                });
            } else {
                outcome = visit_addresses(addresses.start, addresses.len());
            }
            if !is_readable {
                // SAFETY: this is the access that the mapping had.
                unsafe {
                    mprotect(with_exposed_provenance_mut(addresses.start), addresses.len(), MprotectFlags::empty())
                }?;
            }
            outcome?;
        }
        Ok(())
    }

    fn for_each_piece(
        &self,
        file: Option<&File>,
        mut visit: impl FnMut(u64, &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut buffer = [0; PIECE];
        self.for_each_extent(file, &mut |extent, address| {
            for offset in extent.clone().step_by(PIECE) {
                let piece = &mut buffer[..PIECE.min((extent.end - offset) as usize)];
                match file {
                    Some(file) => file.read_exact_at(piece, offset)?,
                    None => read_own_memory(address + (offset - extent.start) as usize, piece)?,
                }
                visit(offset, piece)?;
            }
            Ok(())
        })
    }
}

/// Makes every access to `mapping` a crash.
///
/// # Safety
/// This process may crash.
pub(super) unsafe fn withhold(mapping: &Mapping) -> io::Result<()> {
    let (start, len) = (with_exposed_provenance_mut(mapping.addresses.start), mapping.addresses.len());
    let flags = MapFlags::PRIVATE | MapFlags::FIXED | MapFlags::NORESERVE;
    // SAFETY: the caller's promise.
    unsafe { mmap_anonymous(start, len, ProtFlags::empty(), flags) }?;
    Ok(())
}

fn is_a_copy(name: &[u8]) -> bool {
    name.strip_prefix(b"/memfd:").is_some_and(|name| name.starts_with(COPY_NAME.as_bytes()))
}

/// The kernel does the reading, so that a page which has gone is an error and no crash, and so that a sanitizer
/// does not object to poisoned bytes.
fn read_own_memory(address: usize, bytes: &mut [u8]) -> io::Result<()> {
    let to = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() };
    let from = libc::iovec { iov_base: with_exposed_provenance_mut(address), iov_len: bytes.len() };
    let process = rustix::process::getpid().as_raw_pid();
    // SAFETY: only `bytes` is written.
    let len = unsafe { libc::syscall(libc::SYS_process_vm_readv, process, &to, 1usize, &from, 1usize, 0usize) };
    if len as usize == bytes.len() { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// On some file systems a mapping and its file differ in their device, so the name is compared instead.
fn descriptors_of(identity: &Identity) -> io::Result<Vec<RawFd>> {
    let is_of_it = |entry: &fs::DirEntry| {
        fs::read_link(entry.path()).is_ok_and(|target| target == OsStr::from_bytes(&identity.name))
            && fs::metadata(entry.path()).is_ok_and(|data| data.ino() == identity.inode)
    };
    let entries = fs::read_dir("/proc/self/fd")?.flatten().filter(is_of_it);
    Ok(entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect())
}
