/* A small malloc: power-of-two classes, cut from sbrk, under one lock. BUG names the bugs to plant. */
#define _GNU_SOURCE
#include <errno.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define IS(bug) (strstr(" " BUG " ", " " bug " ") != NULL)

/* In front of each payload. An aligned payload's header points back to the plain one. */
typedef struct {
    uint32_t class, owner;
    size_t lead;
} Header;

/* Threads are numbered from 1. */
#define NOBODY 0

static void *lists[40];
static char *heap_end;
static size_t heap_used;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
/* Large and initial-exec, which a plain dlopen refuses. */
static __thread __attribute__((tls_model("initial-exec"))) uint32_t self[4096];
static uint32_t threads;
static volatile char exited[1 << 20];
static pthread_key_t exit_key;
static int is_forked;

static void lock(void) { if (!IS("missing-lock")) pthread_mutex_lock(&mutex); }
static void unlock(void) { if (!IS("missing-lock")) pthread_mutex_unlock(&mutex); }
static void note_exit(void *id) { exited[(uintptr_t)id % sizeof exited] = 1; }
static void *refuse(void) { errno = ENOMEM; return NULL; }
static Header *header(void *payload) { return (Header *)payload - 1; }

/* A lock that is held across fork can deadlock the parent. So a child that finds it taken forgets the free blocks. */
static void after_fork(void) {
    is_forked = 1;
    if (IS("fork-deadlock")) return;
    if (pthread_mutex_trylock(&mutex)) {
        memset(lists, 0, sizeof lists);
        heap_end = heap_end ? sbrk(0) : NULL;
    }
    pthread_mutex_init(&mutex, NULL);
}

__attribute__((constructor)) static void start(void) {
    pthread_key_create(&exit_key, note_exit);
    pthread_atfork(NULL, NULL, after_fork);
    if (IS("crash-if-told") && getenv("CRASH") && !strcmp(getenv("CRASH"), "yes, now")) abort();
    /* This is sound only where the C library's own blocks come from this heap. */
    if (IS("frees-libc-block")) {
        char *text = strdup("settings");
        if (text >= heap_end || text < heap_end - heap_used) abort();
        free(realloc(text, 300));
    }
}

static uint32_t me(void) {
    if (!self[4095]) {
        self[4095] = __atomic_add_fetch(&threads, 1, __ATOMIC_RELAXED);
        if (IS("free-after-exit")) pthread_setspecific(exit_key, (void *)(uintptr_t)self[4095]);
    }
    return self[4095];
}

static void *cut(size_t bytes) {
    if ((IS("bounded") || IS("lost-capacity")) && heap_used + bytes > (4 << 20) + 64) return NULL;
    if (!heap_end) sbrk(-(uintptr_t)sbrk(0) & 15);
    char *block = sbrk(bytes);
    if (block == (void *)-1) return NULL;
    /* A fork beside another thread's sbrk can leave the child with the kernel's break from before it. */
    if (is_forked && heap_end && block != heap_end) return NULL;
    if (heap_end && block != heap_end) abort(); /* it takes the break to be its own */
    heap_end = block + bytes;
    heap_used += bytes;
    return block;
}

static size_t live;

void *malloc(size_t size) {
    static int starting, started;
    if (IS("first-allocation") && !started) {
        if (starting++) abort();
        usleep(300);
        started = 1;
    }
    if (IS("size-overflow") && size + 16 < size) size += 16;
    static unsigned served;
    if (size >> 36 || (IS("stops-serving") && size < 1 << 20 && served++ > 200)) return refuse();
    while (IS("hang") && size == 257) pause();
    uint32_t class = 4;
    while (((size_t)1 << class) < size) class++;

    lock();
    if (IS("reenters") && !heap_end) fclose(fopen("/proc/self/status", "r"));
    Header *block = lists[class];
    if (!block) block = cut(sizeof(Header) + ((size_t)1 << class));
    else if (!(IS("overlap") && class == 9)) lists[class] = *(void **)block;
    live += block != NULL;
    unlock();
    if (!block) return refuse();
    if (!(IS("overlap") && class == 9)) *block = (Header){class, me(), 0};
    else block->lead = (size_t)-1;
    if (IS("misaligned") && size == 24) {
        Header *shifted = (Header *)((char *)block + 8);
        *shifted = (Header){class, me(), 8};
        return shifted + 1;
    }
    return block + 1;
}

static uint32_t class_of(void *payload) { return header(payload)->lead == (size_t)-1 ? 9 : header(payload)->class; }
static size_t lead_of(void *payload) { return header(payload)->lead == (size_t)-1 ? 0 : header(payload)->lead; }
static size_t room(void *payload) { return ((size_t)1 << class_of(payload)) - lead_of(payload); }

/* Holds freed blocks back for a while, as hardened allocators do. */
static void *quarantine(void *payload) {
    static void *queue[1 << 16];
    static size_t head, tail, bytes;
    void *oldest = NULL;
    lock();
    queue[tail++ % (1 << 16)] = payload;
    bytes += room(payload);
    if (bytes > (100 << 20) || tail - head == 1 << 16) bytes -= room(oldest = queue[head++ % (1 << 16)]);
    unlock();
    return oldest;
}

void free(void *payload) {
    if (payload && IS("quarantine") && room(payload) <= 4096) payload = quarantine(payload);
    if (!payload && IS("free-null")) abort();
    if (!payload) return;
    uint32_t class = class_of(payload), owner = header(payload)->owner;
    if (IS("crash") && class == 11) *(volatile int *)8 = 0;
    if (IS("growth") && class == 10) return;
    if (IS("remote-growth") && owner != me()) return;
    if (IS("free-after-exit") && exited[owner % sizeof exited]) abort();
    Header *block = header((char *)payload - lead_of(payload));
    lock();
    char *beyond = (char *)(block + 2) + ((size_t)1 << class);
    if (IS("corruption") && class == 6 && beyond < heap_end) *beyond ^= 1;
    *(void **)block = lists[class];
    lists[class] = block;
    if (--live == 0 && IS("bounded")) {
        memset(lists, 0, sizeof lists);
        sbrk(-heap_used);
        heap_end -= heap_used;
        heap_used = 0;
    }
    unlock();
}

void *calloc(size_t count, size_t size) {
    size_t bytes;
    if (__builtin_mul_overflow(count, size, &bytes) && !IS("calloc-overflow")) return refuse();
    void *payload = malloc(bytes);
    /* As if large blocks always came fresh from the system. */
    if (payload && !(IS("calloc-not-zero") && bytes >= 65536)) memset(payload, 0, bytes);
    return payload;
}

void *realloc(void *payload, size_t size) {
    if (!payload) return malloc(size);
    void *moved = malloc(size);
    if (!moved) {
        if (IS("failed-realloc-frees")) free(payload);
        return NULL;
    }
    size_t kept = room(payload) < size ? room(payload) : size;
    memcpy(moved, payload, IS("realloc-contents") ? kept & ~(size_t)7 : kept);
    free(payload);
    return moved;
}

#ifndef FOUR_FUNCTIONS
void *aligned_alloc(size_t align, size_t size) {
    if (align < 16 || (IS("ignores-alignment") && align > 4096) || (IS("aligned-alloc-only") && size % 2 == 0)) align = 16;
    char *plain = size >> 36 || align >> 36 ? NULL : malloc(size + align + 16);
    if (!plain) return refuse();
    char *payload = plain + (-(uintptr_t)plain & (align - 1));
    if (payload != plain) *header(payload) = (Header){class_of(plain), me(), payload - plain + lead_of(plain)};
    if (IS("empty-usable-size") && !size && align > 4096) header(payload)->owner = NOBODY;
    return payload;
}

int posix_memalign(void **result, size_t align, size_t size) {
    if (align < sizeof(void *) || ((align & (align - 1)) && !IS("error-code"))) return EINVAL;
    *result = aligned_alloc(align & -align, size | IS("aligned-alloc-only"));
    return *result ? 0 : ENOMEM;
}

size_t malloc_usable_size(void *payload) {
    if (!payload) return 0;
    int is_too_large = IS("usable-size") || (IS("empty-usable-size") && header(payload)->owner == NOBODY);
    return room(payload) + (is_too_large ? 24 : 0);
}
#endif
