/* A heap that processes share, and that survives the death of any of them.
 * Link with -lheapquake_shared. docs/shared-memory.md says what is promised.
 *
 * Any thread may use a handle. A call that returns hq_status gives HQ_OK or a reason, and then has
 * changed nothing; hq_last_error() has that reason as a sentence. An `out` pointer must not be null.
 */
#ifndef HEAPQUAKE_SHARED_H
#define HEAPQUAKE_SHARED_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* One opening of a heap: a participant. */
typedef struct hq_heap hq_heap;
/* Where a block is, the same in every process. 0 is no block. */
typedef uint64_t hq_offset;
/* A queue, the same in every process. */
typedef uint64_t hq_queue;

typedef struct {
    uint32_t pid;
    uint32_t opaque[2];
} hq_participant;

typedef struct {
    /* Bytes, headers included. */
    size_t used, free, largest_free;
    size_t blocks;
} hq_usage;

/* Later releases may add values. */
typedef int hq_status;
enum {
    HQ_OK = 0,
    HQ_EMPTY = 1,            /* the queue stayed empty until the timeout, or the root is empty */
    HQ_BAD_ARGUMENT = 2,     /* a null pointer, or a bad name, root, size or alignment */
    HQ_SYSTEM = 3,           /* the system refused, and errno says why */
    HQ_BAD_FILE = 4,         /* the file is foreign, truncated or of a newer format */
    HQ_DAMAGED = 5,          /* the heap's self-check failed */
    HQ_INCOMPATIBLE = 6,     /* programs of another platform or an older format use the heap */
    HQ_TOO_MANY = 7,         /* participants or queues */
    HQ_FULL = 8,             /* the heap has no room */
    HQ_NOT_A_BLOCK = 9,      /* it was freed already, or the offset is no block's */
    HQ_IN_TRANSIT = 10,      /* a queue or a root holds the block */
    HQ_NOT_HELD = 11,        /* this participant does not hold the block */
    HQ_ROOT_OCCUPIED = 12,   /* the root shows something else */
    HQ_NOT_PUBLISHED = 13,   /* the root shows an offset that was only set */
    HQ_NO_SUCH_QUEUE = 14,   /* it was removed */
    HQ_QUEUE_NOT_EMPTY = 15,
    HQ_ALIVE = 16,           /* the participant is not dead */
    HQ_OTHER = 17
};

#define HQ_ROOTS 16
#define HQ_FOREVER UINT64_MAX

/* Why this thread's latest call failed. The text lasts until another of its calls fails. */
const char *hq_last_error(void);

/* Opening. With a `size` other than 0, a heap of that many bytes is made if there is none, with the
 * permissions `mode`; 0 means 0600. A named heap is a file in /dev/shm. */
hq_status hq_open(const char *path, size_t size, uint32_t mode, hq_heap **out);
hq_status hq_open_named(const char *name, size_t size, uint32_t mode, hq_heap **out);
hq_status hq_open_anonymous(size_t size, hq_heap **out);
/* Opens the same heap as another participant. A forked child should do so, and close the handle that it inherited. */
hq_status hq_reopen(const hq_heap *heap, hq_heap **out);
/* Its blocks stay, held by no one. No other thread may be using the handle. */
void hq_close(hq_heap *heap);
/* Open handles go on working. */
hq_status hq_remove_named(const char *name);

/* Blocks. `align` is a power of two; 0 means 16. */
hq_status hq_allocate(const hq_heap *heap, size_t size, size_t align, hq_offset *out);
hq_status hq_reallocate(const hq_heap *heap, hq_offset block, size_t size, size_t align, hq_offset *out);
hq_status hq_free(const hq_heap *heap, hq_offset block);
/* The size that the block was allocated or last resized with. */
hq_status hq_len_of(const hq_heap *heap, hq_offset block, size_t *out);
/* These give NULL and 0 for what is outside the heap. */
void *hq_pointer(const hq_heap *heap, hq_offset offset);
hq_offset hq_offset_of(const hq_heap *heap, const void *pointer);

/* Queues, first in and first out. A name has 1 to 64 bytes of UTF-8. The queue is made if there is none. */
hq_status hq_queue_open(const hq_heap *heap, const char *name, hq_queue *out);
hq_status hq_queue_len(const hq_heap *heap, hq_queue queue, size_t *out);
hq_status hq_queue_remove(const hq_heap *heap, hq_queue queue);
/* Moves a block that this participant holds to the queue. It never waits. After HQ_FULL, try again later. */
hq_status hq_send(const hq_heap *heap, hq_queue queue, hq_offset block);
/* Waits for a block, which this participant then holds. A signal does not end the wait. */
hq_status hq_receive(const hq_heap *heap, hq_queue queue, uint64_t timeout_ns, hq_offset *out, size_t *out_len);

/* Roots, numbered from 0. Publishing and taking move the block's holder; setting only shows an offset. */
hq_status hq_publish(const hq_heap *heap, size_t root, hq_offset block);
hq_status hq_take(const hq_heap *heap, size_t root, hq_offset *out, size_t *out_len);
hq_status hq_root(const hq_heap *heap, size_t root, hq_offset *out);
hq_status hq_set_root(const hq_heap *heap, size_t root, hq_offset offset);
/* If the root does not show `*expected`, it gives HQ_ROOT_OCCUPIED and sets `*expected` to what it shows. */
hq_status hq_compare_exchange_root(const hq_heap *heap, size_t root, hq_offset *expected, hq_offset desired);

/* Holders. A list call writes up to `room` items, and sets `*out_count` to how many there are. */
hq_status hq_self(const hq_heap *heap, hq_participant *out);
hq_status hq_dead_participants(const hq_heap *heap, hq_participant *items, size_t room, size_t *out_count);
hq_status hq_blocks_of(const hq_heap *heap, hq_participant holder, hq_offset *items, size_t room, size_t *out_count);
hq_status hq_unheld_blocks(const hq_heap *heap, hq_offset *items, size_t room, size_t *out_count);
hq_status hq_adopt(const hq_heap *heap, hq_offset block);
hq_status hq_disown(const hq_heap *heap, hq_offset block);
/* Puts the blocks that a dead participant received back in their queues. After a failure it may still
 * have some, so do not reclaim it yet. HQ_FULL passes once more blocks have been received. */
hq_status hq_requeue(const hq_heap *heap, hq_participant dead, size_t *out_count);
/* Frees the blocks of a dead participant. */
hq_status hq_reclaim(const hq_heap *heap, hq_participant dead, size_t *out_count);

/* Looking at the heap. hq_verify and hq_walk keep its lock until they return, so `visit` must not call the heap. */
hq_status hq_get_usage(const hq_heap *heap, hq_usage *out);
hq_status hq_recoveries(const hq_heap *heap, uint64_t *out);
hq_status hq_verify(const hq_heap *heap);
/* `start` is the offset of the block's 8-byte header, and `size` includes that. */
hq_status hq_walk(const hq_heap *heap, void (*visit)(void *context, uint64_t start, size_t size, int is_free), void *context);

#ifdef __cplusplus
}
#endif

#endif
