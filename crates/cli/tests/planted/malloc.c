// A thread-caching malloc for 64-bit Linux with glibc, in which one planted bug can be switched on.
//
//     cc -O2 -g -fno-builtin -shared -fPIC -pthread -DBUG=NAME malloc.c -o libplanted.so
//
// bugs.tsv lists the names. The default, NONE, is sound under LD_PRELOAD and under dlopen.
// Every departure from it is marked IS(NAME). labs/planted/confirm.sh shows each bug directly.

#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

// Each part depends only on those before it.
#include "bugs.h"
#include "os.h"
#include "span.h"
#include "large.h"
#include "heap.h"
#include "thread.h"
#include "alloc.h"
#include "process.h"

#define FREE_LIST_PROBES 8

// No entry point calls another, because under dlopen that call would reach the C library.

static void *or_enomem(void *pointer) {
    if (!pointer) errno = ENOMEM;
    return pointer;
}

static void *fail(int error) {
    errno = error;
    return NULL;
}

static bool is_power_of_two(size_t value) { return value && !(value & (value - 1)); }

static void *reallocate(void *pointer, size_t size) {
    if (!pointer) return or_enomem(allocate(size, MIN_ALIGNMENT, false));
    if (size) return or_enomem(resize(pointer, size));
    release(pointer);
    return NULL;
}

void *malloc(size_t size) { return or_enomem(allocate(size, MIN_ALIGNMENT, false)); }

void free(void *pointer) { release(pointer); }

void *calloc(size_t count, size_t size) {
    size_t total;
    if (__builtin_mul_overflow(count, size, &total)) return IS(CALLOC_OVERFLOW_KEEPS_ERRNO) ? NULL : fail(ENOMEM);
    return or_enomem(allocate(total, MIN_ALIGNMENT, true));
}

void *realloc(void *pointer, size_t size) { return reallocate(pointer, size); }

void *reallocarray(void *pointer, size_t count, size_t size) {
    size_t total;
    bool overflows = __builtin_mul_overflow(count, size, &total);
    if (IS(REALLOCARRAY_WEAK_CHECK)) overflows = count > UINT32_MAX && size > UINT32_MAX;
    return overflows ? fail(ENOMEM) : reallocate(pointer, total);
}

int posix_memalign(void **result, size_t alignment, size_t size) {
    if (!is_power_of_two(alignment) || alignment < sizeof(void *)) return EINVAL;
    void *pointer = allocate(size, alignment, false);
    if (!pointer) return ENOMEM;
    *result = pointer;
    return 0;
}

void *aligned_alloc(size_t alignment, size_t size) {
    return is_power_of_two(alignment) ? or_enomem(allocate(size, alignment, false)) : fail(EINVAL);
}

// As in glibc, an alignment that is not a power of two is rounded up to one.
void *memalign(size_t alignment, size_t size) {
    if (alignment > SIZE_MAX / 2 + 1) return fail(EINVAL);
    size_t rounded = MIN_ALIGNMENT;
    while (rounded < alignment) rounded *= 2;
    if (IS(MEMALIGN_CAPS_ALIGNMENT)) rounded = smaller(rounded, SPAN_SIZE);
    return or_enomem(allocate(size, rounded, false));
}

void *valloc(size_t size) {
    bool assumed_aligned = IS(VALLOC_LARGE_UNALIGNED) && size > SMALL_MAX;
    return or_enomem(allocate(size, assumed_aligned ? MIN_ALIGNMENT : page_size(), false));
}

void *pvalloc(size_t size) {
    if (size > PTRDIFF_MAX && !IS(PVALLOC_OVERFLOWS)) return fail(ENOMEM);
    if (!IS(PVALLOC_DOES_NOT_ROUND)) size = round_up(size ? size : 1, page_size());
    return or_enomem(allocate(size, page_size(), false));
}

size_t malloc_usable_size(void *pointer) {
    if (!pointer) return 0;
    Span *span = span_of(pointer);
    if (!span) return header_of(pointer)->usable;
    if (IS(USABLE_SIZE_WALKS_FREE_LIST)) {
        // A block that was freed a moment ago has no usable bytes.
        Block *block = span->free;
        for (int i = 0; block && i < FREE_LIST_PROBES; i++, block = block->next) {
            if (block == pointer) return 0;
            POINT("free-list-walk");
        }
    }
    return small_size(span, pointer);
}

void free_sized(void *pointer, size_t size) {
    if (IS(FREE_SIZED_TRUSTS_SIZE) && pointer && size <= SMALL_MAX) {
        Span *span = span_of(pointer);
        small_free(span, block_of(span, pointer));
        return;
    }
    release(pointer);
}

void free_aligned_sized(void *pointer, size_t alignment, size_t size) {
    (void)alignment;
    (void)size;
    release(pointer);
}

#include "operators.h"
