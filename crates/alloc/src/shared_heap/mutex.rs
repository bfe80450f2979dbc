//! The system's robust mutex: when its holder dies, the kernel tells the next one.

use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use libc::pthread_mutex_t;

use crate::error::abort_corrupt;

/// Processes can share the mutex only if they agree on this.
pub(super) const ABI: u32 = (size_of::<pthread_mutex_t>() as u32) << 8 | if cfg!(target_env = "gnu") { 1 } else { 2 };
/// Most turns are far shorter than going to sleep is.
const SPINS: u32 = 9;
/// A waiter can be killed after it is woken and before it takes the lock, and the wake-up is then
/// lost. So the others try again this often. No one is ever taken for dead because of it.
const RETRY_NANOS: libc::c_long = 10_000_000;

/// They must agree on this too. Thread ids of two namespaces can be equal, and the kernel would then
/// take a waiter's death for the holder's.
pub(super) fn pid_namespace() -> u64 {
    rustix::fs::stat("/proc/self/ns/pid").map_or(0, |namespace| namespace.st_ino)
}

#[repr(C, align(64))]
pub(super) struct RobustMutex(UnsafeCell<[u8; 128]>);

const _: () = assert!(size_of::<pthread_mutex_t>() <= 128);

pub(super) struct Held<'m>(&'m RobustMutex);

impl RobustMutex {
    fn raw(&self) -> *mut pthread_mutex_t {
        self.0.get().cast()
    }

    /// Makes it an unlocked mutex, whatever it held. Returns whether it was locked.
    ///
    /// # Safety
    /// No one else uses it.
    pub(super) unsafe fn reset(&self) -> bool {
        let mut attributes = MaybeUninit::uninit();
        // SAFETY: the caller's promise; the attributes are initialised first.
        unsafe {
            let was_locked = cfg!(target_env = "gnu") && self.0.get().cast::<u32>().read() != 0;
            self.0.get().write([0; 128]);
            libc::pthread_mutexattr_init(attributes.as_mut_ptr());
            libc::pthread_mutexattr_setpshared(attributes.as_mut_ptr(), libc::PTHREAD_PROCESS_SHARED);
            libc::pthread_mutexattr_setrobust(attributes.as_mut_ptr(), libc::PTHREAD_MUTEX_ROBUST);
            libc::pthread_mutex_init(self.raw(), attributes.as_ptr());
            was_locked
        }
    }

    /// Whether the lock's holder has died, and no one has taken the lock since.
    pub(super) fn is_abandoned(&self) -> bool {
        // The kernel marks the futex, which glibc puts first and musl second.
        let futex = self.0.get().cast::<u32>().wrapping_add(usize::from(cfg!(target_env = "musl")));
        // SAFETY: the word is inside the mutex, and the C library and the kernel change it atomically.
        unsafe { AtomicU32::from_ptr(futex) }.load(Relaxed) & libc::FUTEX_OWNER_DIED != 0
    }

    /// Takes the lock, and runs `recover` first if its last holder died. If this process dies in
    /// `recover`, the next holder is told in turn.
    ///
    /// # Safety
    /// It was reset, by a process of the same ABI.
    #[inline]
    pub(super) unsafe fn lock(&self, recover: impl FnOnce()) -> Held<'_> {
        // SAFETY: the caller's promise.
        unsafe {
            let mut code = libc::pthread_mutex_trylock(self.raw());
            if code == libc::EBUSY {
                code = self.wait();
            }
            match code {
                0 => {}
                libc::EOWNERDEAD => {
                    recover();
                    libc::pthread_mutex_consistent(self.raw());
                }
                _ => abort_corrupt(),
            }
        }
        Held(self)
    }

    /// # Safety
    /// As for `lock`.
    #[cold]
    unsafe fn wait(&self) -> libc::c_int {
        // SAFETY: the caller's promise; the time is good for each call.
        unsafe {
            for round in 0..SPINS {
                (0..8 << round.min(5)).for_each(|_| core::hint::spin_loop());
                match libc::pthread_mutex_trylock(self.raw()) {
                    libc::EBUSY => {}
                    code => return code,
                }
            }
            loop {
                let mut until = libc::timespec { tv_sec: 0, tv_nsec: 0 };
                libc::clock_gettime(libc::CLOCK_REALTIME, &mut until);
                until.tv_nsec += RETRY_NANOS;
                (until.tv_sec, until.tv_nsec) =
                    (until.tv_sec + until.tv_nsec / 1_000_000_000, until.tv_nsec % 1_000_000_000);
                match libc::pthread_mutex_timedlock(self.raw(), &until) {
                    libc::ETIMEDOUT => {}
                    code => return code,
                }
            }
        }
    }
}

impl Drop for Held<'_> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this thread locked it: a reference to the cell cannot go to another.
        unsafe { libc::pthread_mutex_unlock(self.0.raw()) };
    }
}
