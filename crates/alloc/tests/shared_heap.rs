//! The shared heap across real processes. Each child is this program, run as the test `child`.

use std::alloc::Layout;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use heapquake_alloc::{Heap, Offset, OpenError, SharedHeap, SharedOptions};

const SIZE: usize = 1 << 20;
const WORD: Layout = Layout::new::<u64>();

fn open(path: &Path, options: SharedOptions) -> Result<SharedHeap, OpenError> {
    // SAFETY: the tests change no metadata that an open heap reads.
    unsafe { options.open(path) }
}

fn create(path: &Path) -> SharedHeap {
    open(path, SharedOptions::new().create(SIZE)).unwrap()
}

fn place() -> (tempfile::TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("heap");
    (folder, path)
}

fn store(heap: &SharedHeap, value: u64) -> Offset {
    let offset = heap.allocate(WORD).unwrap();
    // SAFETY: the block is new.
    unsafe { heap.pointer(offset).unwrap().cast().write(value) };
    offset
}

fn load(heap: &SharedHeap, offset: Offset) -> u64 {
    // SAFETY: the tests pass live blocks that `store` wrote.
    unsafe { heap.pointer(offset).unwrap().cast().read() }
}

/// With no role, it checks the handle of one process.
#[test]
fn child() {
    let Ok(role) = std::env::var("ROLE") else {
        return assert_eq!(SharedHeap::anonymous(1 << 16).unwrap().participant().pid(), std::process::id());
    };
    let heap = create(Path::new(&std::env::var("HEAP").unwrap()));
    let blocks = [1, 2, 3].map(|value| store(&heap, value));
    heap.set_root(0, Some(blocks[2]));
    let wait = || {
        println!("\nready");
        std::thread::sleep(Duration::from_secs(600));
    };
    match role.as_str() {
        "holds the lock" => heap.walk(&mut |_| wait()),
        "waits" => wait(),
        _ => {}
    }
}

/// Killed when dropped.
struct Process(Child);

impl Process {
    fn start(path: &Path, role: &str) -> Self {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["child", "--exact", "--nocapture"]).env("HEAP", path).env("ROLE", role);
        Self(command.stdout(Stdio::piped()).spawn().unwrap())
    }

    fn ready(mut self) -> Self {
        assert!(BufReader::new(self.0.stdout.as_mut().unwrap()).lines().any(|line| line.unwrap() == "ready"));
        self
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = (self.0.kill(), self.0.wait());
    }
}

#[test]
fn processes_that_create_it_at_once_get_one_private_heap_and_their_blocks_stay() {
    let (folder, path) = place();
    for mut process in [(); 8].map(|()| Process::start(&path, "leaves")) {
        assert!(process.0.wait().unwrap().success());
    }
    let heap = open(&path, SharedOptions::new()).unwrap();
    assert_eq!((heap.usage().blocks, load(&heap, heap.root(0).unwrap()), heap.dead_participants()), (24, 3, vec![]));
    assert_eq!((path.metadata().unwrap().mode() & 0o777, folder.path().read_dir().unwrap().count()), (0o600, 1));
}

#[test]
fn a_survivor_lists_and_reclaims_the_blocks_of_the_dead_but_not_of_the_stopped() {
    let (_folder, path) = place();
    let heap = create(&path);
    let own = store(&heap, 99);
    let process = Process::start(&path, "waits").ready();
    let pid = process.0.id();
    // SAFETY: it only sends a signal, to our own child.
    unsafe { libc::kill(pid as i32, libc::SIGSTOP) };
    assert_eq!(heap.dead_participants(), []);
    drop(process);

    let [dead] = heap.dead_participants()[..] else { panic!("one has died") };
    let blocks = heap.blocks_of(dead);
    assert_eq!((dead.pid(), blocks.iter().map(|&block| load(&heap, block)).collect()), (pid, vec![1, 2, 3]));
    // SAFETY: the blocks are live, and the one that is reclaimed is not used again.
    unsafe {
        heap.adopt(blocks[2]);
        heap.disown(blocks[1]);
        assert_eq!([dead, dead, heap.participant()].map(|holder| heap.reclaim(holder)), [1, 0, 0]);
        // A newcomer gets the slot, and is not taken for the one that died.
        let newcomer = heap.reopen().unwrap();
        store(&newcomer, 5);
        assert_eq!((heap.reclaim(dead), heap.reclaim(newcomer.participant()), heap.blocks_of(dead)), (0, 0, vec![]));
    }
    assert_eq!(
        (heap.blocks_of(heap.participant()), heap.usage().blocks, heap.verify()),
        (vec![own, blocks[2]], 4, Ok(()))
    );
}

#[test]
fn a_death_inside_the_lock_is_recovered_from_and_so_is_a_copy_made_then() {
    let (folder, path) = place();
    let heap = create(&path);
    let process = Process::start(&path, "holds the lock").ready();
    std::fs::copy(&path, folder.path().join("copy")).unwrap();
    let copy = open(&folder.path().join("copy"), SharedOptions::new()).unwrap();
    assert_eq!((copy.recoveries(), copy.dead_participants().len(), copy.verify()), (1, 1, Ok(())));

    std::thread::scope(|scope| {
        let waiter = scope.spawn(|| store(&heap, 7));
        std::thread::sleep(Duration::from_millis(100));
        assert!(!waiter.is_finished());
        drop(process);
    });
    assert_eq!((heap.recoveries(), heap.usage().blocks), (1, 4));
}

#[test]
fn one_that_closes_meanwhile_is_not_taken_for_dead() {
    let heap = SharedHeap::anonymous(SIZE).unwrap();
    std::thread::scope(|scope| {
        let visitors = scope.spawn(|| (0..600).for_each(|value| _ = store(&heap.reopen().unwrap(), value)));
        while !visitors.is_finished() {
            assert_eq!(heap.dead_participants(), []);
        }
    });
}

#[test]
fn a_heap_in_use_from_another_pid_namespace_is_refused() {
    let (_folder, path) = place();
    let _heap = create(&path);
    // This is where the file names the namespace of its users.
    std::fs::File::options().write(true).open(&path).unwrap().write_all_at(&[0xff; 8], 40).unwrap();
    assert!(matches!(open(&path, SharedOptions::new()), Err(OpenError::OtherPlatform)));
}

#[test]
fn every_mapping_sees_the_same_alignment() {
    let heap = SharedHeap::anonymous(64 << 20).unwrap();
    let other = heap.reopen().unwrap();
    for align in (0..=24).map(|power| 1 << power) {
        let offset = heap.allocate(Layout::from_size_align(100, align).unwrap()).unwrap();
        let (here, there) = (heap.pointer(offset).unwrap(), other.pointer(offset).unwrap());
        assert!(here != there && there.addr().get().is_multiple_of(align));
        assert_eq!((other.offset(there), other.offset(here)), (Some(offset), None));
        // SAFETY: it is live.
        unsafe { other.free(offset) };
    }
    assert_eq!(heap.usage().blocks, 0);
}

#[test]
fn slots_of_those_that_closed_are_used_again_and_their_blocks_stay() {
    let heap = SharedHeap::anonymous(SIZE).unwrap();
    let blocks: Vec<_> = (0..1100).map(|value| store(&heap.reopen().unwrap(), value)).collect();
    assert!(blocks.into_iter().map(|block| load(&heap, block)).eq(0..1100));
    heap.verify().unwrap();
}

#[test]
fn a_file_that_is_not_a_whole_heap_is_refused_and_left_as_it_is() {
    let (_folder, path) = place();
    drop(create(&path));
    let whole = std::fs::read(&path).unwrap();
    let with = |offset: usize, byte| [&whole[..offset], &[byte], &whole[offset + 1..]].concat();
    let cases = [
        (whole[..5000].to_vec(), "truncated"),
        (Vec::new(), "truncated"),
        (b"#!/bin/sh\n".repeat(9000), "not a shared heap"),
        (with(8, 99), "format 99, which is newer"),
        (with(513, 9), "journal is damaged"),
        (with(20_480 + 10, 0x55), "is damaged"),
        (with(4096 + 4 * 1027, 1), "holder's count"),
    ];
    for (bytes, cause) in cases {
        std::fs::write(&path, &bytes).unwrap();
        let error = open(&path, SharedOptions::new().create(SIZE)).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
        assert!(std::fs::read(&path).unwrap() == bytes);
    }
}

#[test]
fn a_store_with_no_room_is_an_error_at_creation() {
    let (folder, path) = place();
    // A limit on the size of files stands in for a full disk.
    let mut command = Command::new("sh");
    command
        .args(["-c", "trap '' XFSZ; ulimit -f 100; exec \"$0\" child --exact --nocapture"])
        .arg(std::env::current_exe().unwrap());
    let output = command.env("HEAP", &path).env("ROLE", "leaves").output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("FileTooLarge"), "{output:?}");
    assert!(open(&path, SharedOptions::new().create(100)).is_err() && SharedHeap::path_of("../x").is_err());
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

/// It was left by a process that died halfway through an allocation, after storing 11, 22 and 33.
#[test]
#[cfg(target_endian = "little")]
fn a_format_1_heap_opens_whole() {
    let (_folder, path) = place();
    std::fs::write(&path, include_bytes!("samples/shared-1.heap")).unwrap();
    let heap = open(&path, SharedOptions::new()).unwrap();
    let values: Vec<_> =
        heap.blocks_of(heap.dead_participants()[0]).into_iter().map(|block| load(&heap, block)).collect();
    assert_eq!((values, load(&heap, heap.root(3).unwrap()), heap.recoveries()), (vec![11, 22, 33], 22, 1));
    assert_eq!((load(&heap, store(&heap, 44)), heap.verify()), (44, Ok(())));
}
