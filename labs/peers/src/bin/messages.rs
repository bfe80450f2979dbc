//! Messages between two processes: the shared heap's queue, a Unix socket and Boost's `message_queue`.
//!
//! The argument is the library built from boost.cpp. Whatever the transport, the sender writes every
//! byte of a message and the receiver reads every byte, and each message is sent by itself.

use std::alloc::Layout;
use std::ffi::{CString, c_char, c_void};
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use heapquake_alloc::{Queue, SharedHeap};
use libloading::Library;
use peers::summary;

const ROUNDS: usize = 9;
/// Each transport may have about this many bytes on their way, and at least `LEAST_MESSAGES`.
const WINDOW: usize = 256 << 10;
const LEAST_MESSAGES: usize = 4;

/// One process's end of a connection.
trait End {
    fn send(&mut self, byte: u8);
    /// Returns the message's checksum.
    fn receive(&mut self) -> u64;
}

#[inline(never)]
fn checksum(bytes: &[u8]) -> u64 {
    bytes.as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word)).fold(0, u64::wrapping_add)
}

struct Ours {
    heap: SharedHeap,
    outgoing: Queue,
    incoming: Queue,
    size: usize,
}

impl End for Ours {
    fn send(&mut self, byte: u8) {
        let layout = Layout::from_size_align(self.size, 8).unwrap();
        // The heap's size is the window.
        let block = loop {
            match self.heap.allocate(layout) {
                Some(block) => break block,
                None => std::thread::sleep(Duration::from_micros(20)),
            }
        };
        // SAFETY: the block is new, and is not used after it is sent.
        unsafe {
            self.heap.pointer(block).unwrap().write_bytes(byte, self.size);
            while self.heap.send(self.outgoing, block).is_err() {
                std::thread::sleep(Duration::from_micros(20));
            }
        }
    }

    fn receive(&mut self) -> u64 {
        let received = self.heap.receive(self.incoming).unwrap();
        // SAFETY: the block was just received, with that length.
        unsafe {
            let sum = checksum(std::slice::from_raw_parts(self.heap.pointer(received.block).unwrap().as_ptr(), received.len));
            self.heap.free(received.block);
            sum
        }
    }
}

struct Socket(UnixStream, Vec<u8>);

impl End for Socket {
    fn send(&mut self, byte: u8) {
        self.1.fill(byte);
        self.0.write_all(&self.1).unwrap();
    }

    fn receive(&mut self) -> u64 {
        self.0.read_exact(&mut self.1).unwrap();
        checksum(&self.1)
    }
}

struct Boost {
    outgoing: *mut c_void,
    incoming: *mut c_void,
    send: unsafe extern "C" fn(*mut c_void, *const u8, usize),
    receive: unsafe extern "C" fn(*mut c_void, *mut u8, usize),
    buffer: Vec<u8>,
}

impl End for Boost {
    fn send(&mut self, byte: u8) {
        self.buffer.fill(byte);
        // SAFETY: the queue is open, for messages of this size.
        unsafe { (self.send)(self.outgoing, self.buffer.as_ptr(), self.buffer.len()) }
    }

    fn receive(&mut self) -> u64 {
        // SAFETY: as above.
        unsafe { (self.receive)(self.incoming, self.buffer.as_mut_ptr(), self.buffer.len()) };
        checksum(&self.buffer)
    }
}

fn window(size: usize) -> usize {
    (WINDOW / size).max(LEAST_MESSAGES)
}

fn ours(size: usize) -> [Ours; 2] {
    const BOOKKEEPING: usize = 48 << 10;
    let first = SharedHeap::anonymous(BOOKKEEPING + window(size) * (size + 16)).unwrap();
    let [out, back] = ["out", "back"].map(|name| first.queue(name).unwrap());
    let second = first.reopen().unwrap();
    [Ours { heap: first, outgoing: out, incoming: back, size }, Ours { heap: second, outgoing: back, incoming: out, size }]
}

fn socket(size: usize) -> [Socket; 2] {
    <[_; 2]>::from(UnixStream::pair().unwrap()).map(|stream| Socket(stream, vec![0; size]))
}

fn boost(library: &Library, size: usize) -> [Boost; 2] {
    // SAFETY: these are the types in boost.cpp, and the library is never unloaded.
    unsafe {
        let open = library.get::<unsafe extern "C" fn(*const c_char, usize, usize) -> *mut c_void>(b"queue_open").unwrap();
        let remove = library.get::<unsafe extern "C" fn(*const c_char)>(b"queue_remove").unwrap();
        let [out, back] = ["out", "back"].map(|name| {
            let name = CString::new(format!("heapquake-{name}-{}", std::process::id())).unwrap();
            let queue = open(name.as_ptr(), window(size), size);
            remove(name.as_ptr());
            queue
        });
        let (send, receive) = (*library.get(b"queue_send").unwrap(), *library.get(b"queue_receive").unwrap());
        [(out, back), (back, out)].map(|(outgoing, incoming)| Boost { outgoing, incoming, send, receive, buffer: vec![0; size] })
    }
}

/// Messages a second in a stream, and the p50 and p99.9 of half a round trip in microseconds.
fn measure<E: End>([mut near, mut far]: [E; 2], size: usize, streamed: usize, trips: usize) -> [f64; 3] {
    let expected = |number: usize| u64::from_ne_bytes([number as u8; 8]).wrapping_mul(size as u64 / 8);
    // SAFETY: this process has one thread, and the child ends here.
    let child = unsafe { libc::fork() };
    if child == 0 {
        for count in [streamed / 10, streamed].into_iter().chain(std::iter::repeat_n(1, trips)) {
            (0..count).for_each(|number| assert_eq!(far.receive(), expected(number)));
            far.send(0);
        }
        // SAFETY: nothing is left to do.
        unsafe { libc::_exit(0) };
    }
    let mut exchange = |count: usize| {
        let started = Instant::now();
        (0..count).for_each(|number| near.send(number as u8));
        near.receive();
        started.elapsed().as_secs_f64()
    };
    exchange(streamed / 10);
    let rate = streamed as f64 / exchange(streamed);
    let mut times: Vec<f64> = (0..trips).map(|_| exchange(1) / 2.0 * 1e6).collect();
    times.sort_by(f64::total_cmp);
    // SAFETY: it is our own child.
    unsafe { libc::waitpid(child, std::ptr::null_mut(), 0) };
    [rate, times[trips / 2], times[trips * 999 / 1000 - 1]]
}

fn main() {
    // SAFETY: the library has no initialiser of its own.
    let library = unsafe { Library::new(std::env::args().nth(1).unwrap()) }.unwrap();
    for (size, streamed, trips) in [(64, 300_000, 10_000), (1 << 20, 1500, 2000)] {
        let round = |_| {
            [
                measure(ours(size), size, streamed, trips),
                measure(socket(size), size, streamed, trips),
                measure(boost(&library, size), size, streamed, trips),
            ]
        };
        let rounds: Vec<[[f64; 3]; 3]> = (0..ROUNDS).map(round).collect();
        for (index, name) in ["ours", "Unix socket", "Boost"].into_iter().enumerate() {
            let figure = |figure: usize, scale: f64| summary(rounds.iter().map(|round| round[index][figure] * scale));
            println!("{size} bytes, {name}: {}k a second, p50 {} µs, p99.9 {} µs", figure(0, 1e-3), figure(1, 1.0), figure(2, 1.0));
        }
        let ratios = rounds.iter().map(|[ours, socket, boost]| ours[0] / socket[0].max(boost[0]));
        println!("{size} bytes: {} times the faster peer", summary(ratios));
    }
}
