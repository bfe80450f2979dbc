/* A malloc library that hands every call to glibc, after as many idle steps as the variable STEPS says. */
#include <errno.h>
#include <stdlib.h>

void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t), *__libc_memalign(size_t, size_t);
void __libc_free(void *);

static long steps;

__attribute__((constructor)) static void start(void) {
    if (getenv("STEPS")) steps = atol(getenv("STEPS"));
}

void *malloc(size_t size) {
    /* Each step waits for the last, and the call for them all. */
    for (long step = 0; step < steps; step++) {
        size ^= 1;
        __asm__ volatile("" : "+r"(size));
    }
    return __libc_malloc(size ^ (steps & 1));
}

void free(void *block) { __libc_free(block); }
void *calloc(size_t count, size_t size) { return __libc_calloc(count, size); }
void *realloc(void *block, size_t size) { return __libc_realloc(block, size); }
void *memalign(size_t align, size_t size) { return __libc_memalign(align, size); }
