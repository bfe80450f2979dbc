/* The C library's malloc, with a stall in one call of every few thousand. The macro that is defined picks the cause. */
#define _GNU_SOURCE
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stddef.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

extern void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t);
extern void __libc_free(void *);

static __thread unsigned calls __attribute__((tls_model("initial-exec")));

__attribute__((noinline)) void sweep_the_lists(unsigned steps) {
    static __thread volatile unsigned sum __attribute__((tls_model("initial-exec")));
    for (unsigned step = 0; step < steps; step++) sum = sum * 31 + step;
}

#if defined(PAGE_FAULTS)
static void stall(void) {
    enum { PAGE = 4096, PAGES = 64 };
    char *fresh = mmap(NULL, PAGES * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (fresh == MAP_FAILED) return;
    for (int page = 0; page < PAGES; page++) ((volatile char *)fresh)[page * PAGE] = 1;
}

#elif defined(SYSTEM_CALL)
/* Reading the residency of a large range keeps the kernel busy, and causes no fault after the first time. */
static void stall(void) {
    enum { PAGES = 1 << 14 };
    static unsigned char resident[PAGES];
    static char *range;
    if (!range) range = mmap(NULL, PAGES * 4096ul, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
    for (int again = 0; again < 4; again++) mincore(range, PAGES * 4096ul, resident);
}

#elif defined(MUTEX) || defined(SPIN)
/* The caller needs a lock that a thread of the library's own gives back only after a while. */
static sem_t asked, released;
static atomic_int taken;

static void *release_late(void *unused) {
    for (;;) {
        sem_wait(&asked);
        nanosleep(&(struct timespec){0, 300000}, NULL);
        taken = 0;
#ifdef MUTEX
        sem_post(&released);
#endif
    }
    return unused;
}

static void stall(void) {
    static pthread_t holder;
    if (!holder) {
        sem_init(&asked, 0, 0);
        sem_init(&released, 0, 0);
        pthread_create(&holder, NULL, release_late, NULL);
    }
    taken = 1;
    sem_post(&asked);
#ifdef MUTEX
    sem_wait(&released);
#else
    while (atomic_exchange(&taken, 1)) {}
#endif
}

#elif defined(PREEMPTED)
/* The caller wakes a thread of the library's own, which has to share its core. */
static sem_t asked;

static void *compete(void *unused) {
    for (;;) {
        sem_wait(&asked);
        sweep_the_lists(400000);
    }
    return unused;
}

static void stall(void) {
    static pthread_t rival;
    if (!rival) {
        cpu_set_t one;
        CPU_ZERO(&one);
        CPU_SET(sched_getcpu(), &one);
        sched_setaffinity(0, sizeof one, &one);
        sem_init(&asked, 0, 0);
        pthread_create(&rival, NULL, compete, NULL);
        /* With a lower priority, the caller loses the core as soon as the other thread wakes. */
        setpriority(PRIO_PROCESS, gettid(), getpriority(PRIO_PROCESS, gettid()) + 3);
    }
    sem_post(&asked);
}

#else
static void stall(void) { sweep_the_lists(150000); }
#endif

void *malloc(size_t size) { return __libc_malloc(size); }
void *calloc(size_t count, size_t size) { return __libc_calloc(count, size); }
void *realloc(void *block, size_t size) { return __libc_realloc(block, size); }

void free(void *block) {
    if (++calls % 2000 == 0) stall();
    __libc_free(block);
}
