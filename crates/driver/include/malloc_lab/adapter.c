/* Gives a malloc-lab solution its memlib, and puts it behind heapquake_pool.h. */
#include <errno.h>
#include <stdbool.h>
#include <string.h>
#include <unistd.h>

#include "heapquake_pool.h"

#ifdef MM_INIT_RETURNS_BOOL
bool mm_init(void);
#define INIT_FAILS() (!mm_init())
#else
int mm_init(void);
#define INIT_FAILS() (mm_init() < 0)
#endif
void *mm_malloc(size_t size);
void mm_free(void *block);
void *mm_realloc(void *block, size_t size);

static char *pool;
static size_t capacity, used;

/* Some headers declare an int and others an intptr_t. The low half is the same for both. */
void *mem_sbrk(int increment) {
    if (increment < 0 || (size_t)increment > capacity - used) {
        errno = ENOMEM;
        return (void *)-1;
    }
    used += increment;
    return pool + used - increment;
}

/* The pool is new when mm_init runs, so a solution that calls these loses nothing. */
void mem_init(void) {}
void mem_reset_brk(void) { used = 0; }

void *mem_heap_lo(void) { return pool; }
void *mem_heap_hi(void) { return pool + used - 1; }
size_t mem_heapsize(void) { return used; }
size_t mem_pagesize(void) { return getpagesize(); }
void *mem_memcpy(void *to, const void *from, size_t size) { return memcpy(to, from, size); }
void *mem_memset(void *to, int byte, size_t size) { return memset(to, byte, size); }

/* The lab's own driver never gives a solution less than this, so few expect mm_init to run out. */
enum { SMALLEST_POOL = 64 << 10 };

void *heapquake_pool_create(void *start, size_t size) {
    pool = start;
    capacity = size;
    used = 0;
    return size < SMALLEST_POOL || INIT_FAILS() ? NULL : pool;
}

/* The lab never asks for 0 bytes. */
void *heapquake_pool_malloc(void *heap, size_t size) { return size ? mm_malloc(size) : NULL; }
void heapquake_pool_free(void *heap, void *block) { mm_free(block); }
void *heapquake_pool_realloc(void *heap, void *block, size_t size) { return mm_realloc(block, size); }
size_t heapquake_pool_used(void *heap) { return used; }
void heapquake_pool_is_a_malloc_lab_solution(void) {}
