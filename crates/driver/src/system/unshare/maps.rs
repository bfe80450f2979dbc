//! The shared mappings in `/proc/self/maps`. Reading them allocates nothing, since the global allocator may lie
//! in one of them.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;

use rustix::mm::ProtFlags;

/// One line of the file.
pub(super) struct Mapping<'line> {
    pub(super) addresses: Range<usize>,
    pub(super) access: ProtFlags,
    /// Where the mapping starts in its object.
    pub(super) offset: u64,
    pub(super) device: u64,
    pub(super) inode: u64,
    /// A path, or what the kernel calls an object that has none.
    pub(super) name: &'line [u8],
}

impl<'line> Mapping<'line> {
    /// Returns `None` if the mapping is private.
    fn parse(line: &'line [u8]) -> Option<Self> {
        let mut fields = line.splitn(6, |&byte| byte == b' ');
        let mut field = || std::str::from_utf8(fields.next()?).ok();
        let hex = |digits| u64::from_str_radix(digits, 16).ok();
        let (start, end) = field()?.split_once('-')?;
        let letters = field()?.strip_suffix('s')?;
        let flags = [('r', ProtFlags::READ), ('w', ProtFlags::WRITE), ('x', ProtFlags::EXEC)];
        let offset = hex(field()?)?;
        let (major, minor) = field()?.split_once(':')?;
        Some(Self {
            addresses: hex(start)? as usize..hex(end)? as usize,
            access: flags.into_iter().filter(|&(letter, _)| letters.contains(letter)).map(|(_, flag)| flag).collect(),
            offset,
            device: rustix::fs::makedev(hex(major)? as u32, hex(minor)? as u32),
            inode: field()?.parse().ok()?,
            name: fields.next()?.trim_ascii_start(),
        })
    }

    /// Whether an allocator could keep its state here. A mapping with no access is room that it has reserved.
    pub(super) fn may_hold_a_heap(&self) -> bool {
        const OF_THE_HARNESS: &[u8] = b"/memfd:heapquake-";
        let name = self.name;
        let is_memory_in_dev =
            [&b"/dev/shm/"[..], b"/dev/zero", b"/dev/hugepages"].iter().any(|dev| name.starts_with(dev));
        let is_a_device = name.starts_with(b"/dev/") && !is_memory_in_dev;
        // What is left are the kernel's own rings, such as those of io_uring and of sockets.
        let is_memory = (name.starts_with(b"/") && !is_a_device) || name.starts_with(b"[anon_shmem");
        let is_writable = self.access.contains(ProtFlags::WRITE) || self.access.is_empty();
        is_writable && is_memory && !name.starts_with(OF_THE_HARNESS)
    }

    /// Whether any process can open the object by its name.
    pub(super) fn has_a_path(&self) -> bool {
        self.name.starts_with(b"/") && !self.name.ends_with(b" (deleted)")
    }
}

/// Passes each shared mapping to `visit`, in the order of their addresses.
pub(super) fn for_each_shared(mut visit: impl FnMut(Mapping) -> io::Result<()>) -> io::Result<()> {
    let mut maps = File::open("/proc/self/maps")?;
    // The longest path fits, even if the kernel has written each of its bytes as four.
    let mut buffer = [0; 17 << 10];
    let mut len = 0;
    loop {
        let added = maps.read(&mut buffer[len..])?;
        if added == 0 {
            return Ok(());
        }
        len += added;
        let whole = memchr::memrchr(b'\n', &buffer[..len]).map_or(0, |end| end + 1);
        buffer[..whole].split(|&byte| byte == b'\n').filter_map(Mapping::parse).try_for_each(&mut visit)?;
        buffer.copy_within(whole..len, 0);
        len -= whole;
    }
}
