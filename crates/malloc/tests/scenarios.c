/* Run with the library preloaded. The argument names a scenario, which asserts what it must show. */
#define _GNU_SOURCE
#include <assert.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common.h"

static volatile size_t too_large = SIZE_MAX - 9;

static size_t address_space(void) { return statm("%zu"); }

static void in_thread(void *(*work)(void *), void *argument) {
    pthread_t thread;
    assert(!pthread_create(&thread, NULL, work, argument) && !pthread_join(thread, NULL));
}

static void allocate_large(void) { free(malloc(64 * MIB)); }

static void *earliest;
static void before_constructors(void) {
    /* These handlers are registered before the heap's own, and so run while it is ready to fork. */
    pthread_atfork(allocate_large, allocate_large, allocate_large);
    earliest = calloc(3, 5);
}
__attribute__((section(".preinit_array"), used)) static void (*const preinit)(void) = before_constructors;

static void contract(void) {
    const char *names[] = {"malloc", "free", "calloc", "realloc", "aligned_alloc", "malloc_usable_size", "memalign",
                           "posix_memalign", "pvalloc", "valloc", "reallocarray", "cfree", "free_sized", "free_aligned_sized"};
    for (size_t name = 0; name < sizeof names / sizeof *names; name++) {
        Dl_info where;
        assert(dladdr(dlsym(RTLD_DEFAULT, names[name]), &where) && strstr(where.dli_fname, "heapquake"));
    }
    assert(malloc_usable_size(earliest) == 16);
#define FAILS(call, code) (errno = 0, assert(!(call) && errno == (code)))
    FAILS(malloc(too_large), ENOMEM);
    FAILS(malloc(too_large / 4), ENOMEM);
    FAILS(calloc(too_large / 2, 4), ENOMEM);
    FAILS(reallocarray(NULL, too_large / 2, 4), ENOMEM);
    FAILS(pvalloc(too_large), ENOMEM);
    FAILS(aligned_alloc(24, 48), EINVAL);
    FAILS(aligned_alloc(64, too_large), ENOMEM);
    for (size_t align = 8; align <= 64 * MIB; align *= 2) {
        char *block = memalign(align, 100);
        assert((uintptr_t)block % align == 0);
        memset(block, 1, malloc_usable_size(block));
        errno = 77;
        free(block);
        assert(errno == 77);
    }
    assert((uintptr_t)valloc(1) % getpagesize() == 0 && malloc_usable_size(pvalloc(1)) >= (size_t)getpagesize());
}

/* Growing a large block would touch its copy, if there were one. */
static void resize(void) {
    char *block = malloc(256 * MIB);
    for (size_t size = 256 * MIB; size < 2048 * MIB; size *= 2) {
        block[size - 1] = 7;
        void *in_the_way = malloc(16 * MIB);
        block = realloc(block, 2 * size);
        assert(block && block[size - 1] == 7 && in_the_way);
    }
    assert(resident() < 64 * MIB);
}

static void *chain_of_a_gib(void *size) { return chain((size_t)size, 1024 * MIB / (size_t)size); }

/* Returns the seconds of light use that it took. */
static double give_back(size_t size, int from_a_finished_thread) {
    void *first = NULL;
    pthread_t thread;
    if (from_a_finished_thread) assert(!pthread_create(&thread, NULL, chain_of_a_gib, (void *)size) && !pthread_join(thread, &first));
    else first = chain_of_a_gib((void *)size);
    assert(resident() > 1024 * MIB);
    free_chain(first);
    return use_lightly_until_below(64 * MIB);
}

static void give_back_each_size(void) {
    size_t sizes[] = {200, 20000, 600000, 32 * MIB};
    for (int which = 0; which < 4; which++) printf("%zu bytes: %.1f s\n", sizes[which], give_back(sizes[which], 0));
    printf("from a finished thread: %.1f s\n", give_back(2000, 1));
}

static pthread_key_t late_key;
static void allocate_late(void *block) {
    free(block);
    pthread_setspecific(late_key, malloc(500));
}

static void *brief_life(void *inherited) {
    free_chain(*(void **)inherited);
    *(void **)inherited = chain(300, 100);
    free(strdup(strerror(-1)));
    return NULL;
}

static void *allocates_in_teardown(void *unused) {
    pthread_setspecific(late_key, malloc(500));
    return unused;
}

static void many_threads(void) {
    void *inherited = NULL;
    pthread_key_create(&late_key, allocate_late);
    for (int thread = 0; thread < 10000; thread++) {
        in_thread(brief_life, &inherited);
        if (thread % 10 == 0) in_thread(allocates_in_teardown, NULL);
        if (thread % 2500 == 2499) printf("%d threads: %zu KiB\n", thread + 1, resident() >> 10);
    }
    assert(resident() < 8 * MIB);
}

static void *only_frees(void *pipe) {
    for (void *first; read(*(int *)pipe, &first, sizeof first) == sizeof first;) free_chain(first);
    return NULL;
}

static void consumer(void) {
    int ends[2];
    pthread_t thread;
    /* A short pipe keeps the blocks on their way from counting for much. */
    assert(!pipe(ends) && fcntl(ends[1], F_SETPIPE_SZ, 4096) > 0 && !pthread_create(&thread, NULL, only_frees, ends));
    for (int batch = 0; batch < 400000; batch++) {
        void *first = chain(16 + batch % 500, 4);
        assert(write(ends[1], &first, sizeof first) == sizeof first);
        if (batch % 100000 == 99999) printf("%d blocks: %zu KiB\n", 4 * (batch + 1), resident() >> 10);
    }
    assert(resident() < 32 * MIB);
}

static void exhaustion(void) {
    size_t sizes[] = {4000, 100 * MIB, 300000, 1000};
    for (int which = 0; which < 4; which++) {
        errno = 0;
        void **first = chain(sizes[which], SIZE_MAX);
        size_t bytes = 0;
        for (void **block = first; block; block = *block) bytes += sizes[which];
        assert(errno == ENOMEM && bytes >= 800 * MIB);
        free_chain(first);
    }
}

static void limit_address_space(size_t room) {
    size_t limit = address_space() + room;
    assert(!setrlimit(RLIMIT_AS, &(struct rlimit){limit, limit}));
}

/* Neither a mapping that advice has split nor a limit lets a block be moved by the system. */
static void failed_remap(void) {
    size_t before = address_space();
    for (int round = 0; round < 50; round++) {
        char *block = malloc(8 * MIB);
        assert(!madvise(block, 4 * MIB, MADV_DONTFORK) && (block = realloc(block, 40 * MIB)));
        free(block);
    }
    assert(address_space() < before + 1024 * MIB && !malloc(too_large / 4));
    limit_address_space(400 * MIB);
    char *block = malloc(100 * MIB);
    mmap(block + malloc_usable_size(block), 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0);
    assert((block = realloc(block, 220 * MIB)));
    free(block);
    assert(malloc(300 * MIB));
}

static void *fill_up(void *first) { return *(void **)first = chain(1000, SIZE_MAX); }

/* What another thread took or freed last is there for the very next call. */
static void room_from_others(void) {
    void *first;
    in_thread(free_chain, NULL);
    limit_address_space(100 * MIB);
    in_thread(fill_up, &first);
    free_chain(first);
    assert((first = malloc(40 * MIB)));
    free(first);
    fill_up(&first);
    in_thread(free_chain, first);
    for (int block = 0; block < 10; block++) assert(malloc(3 * MIB));
}

static void fork_handlers(void) {
    int status;
    if (fork() == 0) in_thread(chain_of_a_gib, (void *)(2048 * MIB)), _exit(0);
    assert(wait(&status) > 0 && status == 0);
}

int main(int count, char **words) {
    struct { const char *name; void (*run)(void); } scenarios[] = {
        {"contract", contract}, {"resize", resize},         {"give-back", give_back_each_size}, {"many-threads", many_threads},
        {"consumer", consumer}, {"exhaustion", exhaustion}, {"fork-handlers", fork_handlers},
        {"failed-remap", failed_remap}, {"room-from-others", room_from_others},
    };
    for (size_t which = 0; count == 2 && which < sizeof scenarios / sizeof *scenarios; which++)
        if (!strcmp(words[1], scenarios[which].name)) return scenarios[which].run(), 0;
    return 2;
}
