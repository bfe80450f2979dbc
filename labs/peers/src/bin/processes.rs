//! The shared-memory heap against Boost.Interprocess, in one process and in two.
//!
//! The argument is the library built from boost.cpp. Each worker is this program again.

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::{CString, c_char, c_void};
use std::io::{BufRead, BufReader, Read, stdin};
use std::process::{Command, Stdio};

use heapquake_alloc::{SharedHeap, SharedOptions};
use peers::{Contender, FILL_REGION, churn, fill, summary};

const ROUNDS: u64 = 9;
const LIVE: usize = 10_000;
const REGION: usize = 64 << 20;
const OURS: &str = "ours";

struct Ours(SharedHeap);

impl Contender for Ours {
    fn malloc(&mut self, size: usize) -> *mut u8 {
        // SAFETY: no size is zero or large.
        unsafe { self.0.alloc(Layout::from_size_align_unchecked(size, 8)) }
    }

    unsafe fn free(&mut self, block: *mut u8, size: usize) {
        // SAFETY: the caller's promise.
        unsafe { self.0.dealloc(block, Layout::from_size_align_unchecked(size, 8)) }
    }
}

struct Boost {
    heap: *mut c_void,
    malloc: unsafe extern "C" fn(*mut c_void, usize) -> *mut u8,
    free: unsafe extern "C" fn(*mut c_void, *mut u8),
}

impl Boost {
    fn open(library: &str, path: &str, size: usize) -> Self {
        // SAFETY: these are the types in boost.cpp, and the library is never unloaded.
        unsafe {
            let library = Box::leak(Box::new(libloading::Library::new(library).unwrap()));
            let open = library.get::<unsafe extern "C" fn(*const c_char, usize) -> *mut c_void>(b"heap_open").unwrap();
            let heap = open(CString::new(path).unwrap().as_ptr(), size);
            Self { heap, malloc: *library.get(b"heap_malloc").unwrap(), free: *library.get(b"heap_free").unwrap() }
        }
    }
}

impl Contender for Boost {
    fn malloc(&mut self, size: usize) -> *mut u8 {
        // SAFETY: the heap is open.
        unsafe { (self.malloc)(self.heap, size) }
    }

    unsafe fn free(&mut self, block: *mut u8, _: usize) {
        // SAFETY: the caller's promise.
        unsafe { (self.free)(self.heap, block) }
    }
}

/// Prints a line when it is ready, starts when its input ends, and prints its figure.
fn work(heap: &mut impl Contender, live: usize, seed: u64) {
    let ready = || {
        println!("ready");
        _ = stdin().read(&mut [0]);
    };
    if live == 0 {
        ready();
        println!("{}", fill(heap, seed));
    } else {
        println!("{}", churn(heap, live, 150_000, seed, ready));
    }
}

/// With blocks live, the nanoseconds for a call over all processes. With none, the fill.
fn measure(heap: &str, processes: usize, live: usize, seed: u64) -> f64 {
    let path = format!("/dev/shm/heapquake-bench-{}", std::process::id());
    let start = |worker: usize| {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args([heap, &path, &(live / processes).to_string(), &(2 * seed + worker as u64).to_string()]);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        lines.next();
        (child, lines)
    };
    let mut workers: Vec<_> = (0..processes).map(start).collect();
    std::fs::remove_file(&path).unwrap();
    workers.iter_mut().for_each(|(child, _)| child.stdin = None);
    let figures = workers.into_iter().map(|(mut child, mut lines)| {
        assert!(child.wait().unwrap().success());
        lines.next().unwrap().unwrap().parse::<f64>().unwrap()
    });
    figures.fold(0.0, f64::max) / processes as f64
}

fn main() {
    let words: Vec<String> = std::env::args().skip(1).collect();
    if let [heap, path, live, seed] = &words[..] {
        let (live, seed) = (live.parse().unwrap(), seed.parse().unwrap());
        let size = if live == 0 { FILL_REGION } else { REGION };
        return match heap.as_str() {
            // SAFETY: only the workers use this file.
            OURS => work(&mut Ours(unsafe { SharedOptions::new().create(size).open(path) }.unwrap()), live, seed),
            library => work(&mut Boost::open(library, path, size), live, seed),
        };
    }
    let both = |processes, live| -> Vec<[f64; 2]> {
        (0..ROUNDS).map(|seed| [OURS, &words[0]].map(|heap| measure(heap, processes, live, seed))).collect()
    };
    let each = |rounds: &[[f64; 2]]| [0, 1].map(|heap| summary(rounds.iter().map(|round| round[heap]))).join(", Boost ");
    for processes in [1, 2] {
        let rounds = both(processes, LIVE);
        println!("{processes} processes: {}×", summary(rounds.iter().map(|[ours, boost]| boost / ours)));
        println!("    ns a call: ours {}", each(&rounds));
    }
    println!("fill, %: ours {}", each(&both(1, 0)));
}
