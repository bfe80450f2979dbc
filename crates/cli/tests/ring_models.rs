//! loom models of the queue between a recorded program and the recorder. They are built from the files that
//! ship, with two cells, and with entries in which loom notices a race.

#[path = "../src/recorder/cursor.rs"]
mod cursor;
#[path = "../shim/push.rs"]
mod push;
#[path = "../shim/queue.rs"]
mod queue;

use std::rc::Rc;
use std::sync::atomic::Ordering::{self, Acquire, Relaxed, Release};

use cursor::Cursor;
use loom::cell::Cell as Entry;
use loom::sync::atomic::{AtomicU64, AtomicUsize};
use loom::thread::{spawn, yield_now};
use queue::{Alone, Cell, Queue, Word};

const CELLS: usize = 2;

/// loom's atomic. The weak one turns every ordering into `Relaxed`, and loom must object.
#[derive(Default)]
struct ModelWord<const WEAK: bool>(AtomicU64);

impl<const WEAK: bool> Word for ModelWord<WEAK> {
    fn load(&self, order: Ordering) -> u64 {
        self.0.load(if WEAK { Relaxed } else { order })
    }

    fn store(&self, value: u64, order: Ordering) {
        self.0.store(value, if WEAK { Relaxed } else { order });
    }

    fn fetch_add(&self, value: u64, order: Ordering) -> u64 {
        self.0.fetch_add(value, if WEAK { Relaxed } else { order })
    }
}

/// A recorded process.
struct Process<W> {
    queue: Queue<W, Entry<char>, CELLS>,
    /// The threads that have not ended. It stands for `waitpid`, so it is never weakened.
    threads: AtomicUsize,
}

impl<W: Word + Default + 'static> Process<W> {
    /// Writes `earlier`, and then starts each of `threads`.
    fn start(earlier: &str, threads: &[fn(&Self)]) -> Rc<Self> {
        let cells = Alone(std::array::from_fn(|_| Cell { stamp: W::default(), entry: Entry::new('?') }));
        let [tickets, read] = [W::default(), W::default()].map(Alone);
        let queue = Queue { tickets, read, first_ticket: W::default(), cells };
        let process = Rc::new(Self { queue, threads: AtomicUsize::new(threads.len()) });
        process.write(earlier);
        for &thread in threads {
            let process = process.clone();
            spawn(move || {
                thread(&process);
                process.threads.fetch_sub(1, Release);
            });
        }
        process
    }

    /// Returns what was read of each program that the process ran.
    fn read(&self) -> Vec<String> {
        self.read_eagerly(0)
    }

    /// A waiting loop must yield to loom, which afterwards shows the thread no stale value that it has seen before.
    /// So the reader can be made to take its first `eager_looks` without yielding, at the cost of more schedules.
    fn read_eagerly(&self, eager_looks: u32) -> Vec<String> {
        let mut looks = 0;
        let mut is_over = || {
            looks += 1;
            if looks > eager_looks {
                yield_now();
            }
            self.threads.load(Acquire) == 0
        };
        let mut cursor = Cursor::new(&self.queue, &mut is_over, || ());
        let mut programs = Vec::new();
        loop {
            programs.push(std::iter::from_fn(|| cursor.next_entry().map(Entry::get)).collect());
            if !cursor.follow_exec() {
                return programs;
            }
        }
    }

    fn write(&self, letters: &str) {
        let wait_for_room = |ticket| {
            while !self.queue.has_room_for(ticket) {
                yield_now();
            }
        };
        for letter in letters.chars() {
            assert!(self.queue.push(wait_for_room, |entry| entry.set(letter)));
        }
    }

    /// What is left of a thread that is killed just after it draws a ticket.
    fn leave_a_hole(&self) {
        self.queue.tickets.0.fetch_add(1, Release);
    }
}

/// Explores every schedule with up to `preemptions` preemptions.
fn explore(preemptions: usize, model: fn()) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(preemptions);
    // loom passes silently at these caps, and reads them from the environment.
    builder.max_duration = None;
    builder.max_permutations = None;
    builder.check(model);
}

/// Declares a model and its weakened twin. `objection` is what loom must say of the twin.
macro_rules! twins {
    ($model:ident, preemptions = $preemptions:literal, objection = $objection:literal) => {
        mod $model {
            #[test]
            fn loom_accepts_it() {
                super::explore($preemptions, super::$model::<super::ModelWord<false>>);
            }

            #[test]
            #[should_panic(expected = $objection)]
            fn loom_rejects_its_weakened_twin() {
                super::explore($preemptions, super::$model::<super::ModelWord<true>>);
            }
        }
    };
}

fn the_entries_of_two_threads_each_arrive_once<W: Word + Default + 'static>() {
    let programs = Process::<W>::start("", &[|process| process.write("a"), |process| process.write("b")]).read();
    assert!(programs == ["ab"] || programs == ["ba"], "{programs:?}");
}
twins!(the_entries_of_two_threads_each_arrive_once, preemptions = 1, objection = "Causality violation");

fn a_cell_is_used_again_only_after_it_was_read<W: Word + Default + 'static>() {
    assert_eq!(Process::<W>::start("ab", &[|process| process.write("c")]).read(), ["abc"]);
}
twins!(a_cell_is_used_again_only_after_it_was_read, preemptions = 2, objection = "Causality violation");

fn a_writer_that_gives_up_overwrites_nothing<W: Word + Default + 'static>() {
    let programs =
        Process::<W>::start("ab", &[|process| _ = process.queue.push(|_| (), |entry| entry.set('c'))]).read();
    assert!(programs == ["ab"] || programs == ["abc"], "{programs:?}");
}
twins!(a_writer_that_gives_up_overwrites_nothing, preemptions = 2, objection = "Causality violation");

fn a_hole_loses_no_other_entry<W: Word + Default + 'static>() {
    assert_eq!(Process::<W>::start("", &[Process::leave_a_hole, |process| process.write("a")]).read(), ["a"]);
}
twins!(a_hole_loses_no_other_entry, preemptions = 2, objection = "Causality violation");

fn the_entries_after_an_exec_belong_to_the_new_program<W: Word + Default + 'static>() {
    let exec_and_write = |process: &Process<W>| {
        process.queue.begin_program();
        process.write("b");
    };
    let programs = Process::<W>::start("a", &[exec_and_write]).read_eagerly(2);
    assert!(programs == ["a", "b"] || programs == ["", "b"], "{programs:?}");
}
twins!(the_entries_after_an_exec_belong_to_the_new_program, preemptions = 2, objection = "Causality violation");
