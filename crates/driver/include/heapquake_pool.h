/* The adapter for a heap that lives on a pool of the caller's, as TLSF and o1heap do.
 *
 * Define these functions beside your heap, and name the C file or the shared library with -a.
 * A process makes one heap at most, so a heap in global variables needs no teardown. */
#ifndef HEAPQUAKE_POOL_H
#define HEAPQUAKE_POOL_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Makes a heap on `size` bytes at `start`, which may have any alignment and hold garbage.
 * Returns what the other functions get as `heap`, or NULL to refuse the pool. */
void *heapquake_pool_create(void *start, size_t size);

/* Returns a block that is aligned to 8 bytes, or NULL. For less, pass --min-align. */
void *heapquake_pool_malloc(void *heap, size_t size);

/* `block` is never NULL. */
void heapquake_pool_free(void *heap, void *block);

/* The rest are optional. */

/* As C's realloc, with a `block` that is never NULL and a `size` that is never 0. */
void *heapquake_pool_realloc(void *heap, void *block, size_t size);

/* `alignment` is a power of two above 8. */
void *heapquake_pool_memalign(void *heap, size_t alignment, size_t size);

/* The heap's own check of its structure. It returns 0 if all is well. */
int heapquake_pool_check(void *heap);

/* For a heap that takes its pool from the start onward, as with sbrk: the bytes taken so far.
 * `run` then reports its utilisation. */
size_t heapquake_pool_used(void *heap);

/* Define this, with an empty body, if the heap has a lock of its own. Otherwise it is checked
 * on one thread, and measured under a mutex. */
void heapquake_pool_is_thread_safe(void);

#ifdef __cplusplus
}
#endif

#endif
