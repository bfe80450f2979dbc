/* A malloc library that hands every call to glibc, and has the costs that these variables ask for:
 *   STALL_IN      the kind of call that stalls: 0 malloc, 1 calloc, 2 realloc, 3 free
 *   STALL_EVERY   one in so many of a thread's calls of that kind stalls
 *   STALL_NANOS   for this long
 *   STALL_SLEEPS  set to sleep, and not to spin
 *   BALLAST_KIB   this much more memory becomes resident at a thread's 500th malloc
 */
#include <stdlib.h>
#include <time.h>

void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t), *__libc_memalign(size_t, size_t);
void __libc_free(void *);

static long stall_in, stall_every, stall_nanos, stall_sleeps, ballast_kib;
static volatile char ballast[4 << 20];
static __thread long counted __attribute__((tls_model("initial-exec"))), mallocs __attribute__((tls_model("initial-exec")));

static long setting(const char *name) { return getenv(name) ? atol(getenv(name)) : 0; }

__attribute__((constructor)) static void start(void) {
    stall_in = setting("STALL_IN");
    stall_every = setting("STALL_EVERY");
    stall_nanos = setting("STALL_NANOS");
    stall_sleeps = setting("STALL_SLEEPS");
    ballast_kib = setting("BALLAST_KIB");
}

static long now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000 + time.tv_nsec;
}

static void count(long kind) {
    if (kind != stall_in || ++counted != stall_every) return;
    counted = 0;
    if (stall_sleeps) nanosleep(&(struct timespec){0, stall_nanos}, NULL);
    else for (long end = now() + stall_nanos; now() < end;) {}
}

void *malloc(size_t size) {
    if (++mallocs == 500)
        for (long kib = 0; kib < ballast_kib; kib += 4) ballast[kib << 10] = 1;
    return count(0), __libc_malloc(size);
}

void *calloc(size_t items, size_t size) { return count(1), __libc_calloc(items, size); }
void *realloc(void *block, size_t size) { return count(2), __libc_realloc(block, size); }
void free(void *block) { count(3), __libc_free(block); }
void *memalign(size_t align, size_t size) { return __libc_memalign(align, size); }
