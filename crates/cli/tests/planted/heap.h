// A heap holds spans by size class. Its thread uses it without a lock, and other threads push their
// frees on its inbox. An orphan has no thread, and whoever holds its lock may use it.

#define MIN_ALIGNMENT 16
#define SMALL_MAX (64 * KIB)
#define CLASSES 44
#define MAX_HEAPS (1 << 16)
#define HOUSEKEEPING_PERIOD 256

typedef struct Heap {
    Span *spans[CLASSES]; // These are the spans that have a free block.
    uint32_t id, allocations;
    uint16_t live[CLASSES];
    Span *volatile memo_span;
    volatile uint32_t memo_size;
    uint32_t ring_slot;

    _Alignas(64) Block *_Atomic inbox;
    Block *_Atomic deferred_large;
    _Atomic bool owned;
    _Atomic uint32_t orphan_link;
    pthread_mutex_t lock;
    pthread_mutex_t alive; // The thread holds this robust mutex, so its death can be seen.
} Heap;

// The shared heap is an orphan for good. It serves threads that have no heap and cannot get one.
enum { SHARED_ID = 1, FIRST_ID, STATIC_IDS };
static Heap shared_heap = {.id = SHARED_ID, .lock = PTHREAD_MUTEX_INITIALIZER};
static Heap first_heap = {.id = FIRST_ID, .lock = PTHREAD_MUTEX_INITIALIZER};

// A table of full size replaces the static one when a second thread needs a heap.
typedef Heap *_Atomic HeapSlot;
static HeapSlot static_table[STATIC_IDS] = {NULL, &shared_heap, &first_heap};
static HeapSlot *_Atomic heap_table = static_table;
static _Atomic uint32_t heap_count = STATIC_IDS;

static Heap *heap_by_id(uint32_t id) { return heap_table[id]; }

// The classes are 16 bytes apart up to 128, and then four to each doubling.
static unsigned class_of(size_t size) {
    if (size <= 128) return (size - 1) / 16;
    unsigned log = 63 - __builtin_clzl(size - 1);
    return 8 + (log - 7) * 4 + ((size - 1) >> (log - 2) & 3);
}

static uint32_t class_size(unsigned size_class) {
    if (size_class < 8) return 16 * (size_class + 1);
    return (5 + size_class % 4) << (3 + size_class / 4);
}

static Block *block_of(Span *span, void *pointer) {
    if (!span->has_aligned) return pointer;
    return (Block *)((char *)pointer - (uint32_t)((char *)pointer - span->start) % span->block_size);
}

static void span_link(Heap *heap, Span *span) {
    span->prev = NULL;
    span->next = heap->spans[span->size_class];
    if (span->next) span->next->prev = span;
    heap->spans[span->size_class] = span;
}

static void span_unlink(Heap *heap, Span *span) {
    if (span->next) span->next->prev = span->prev;
    if (span->prev) span->prev->next = span->next;
    else heap->spans[span->size_class] = span->next;
}

static void span_give(Heap *heap, Span *span) {
    span->owner = IS(OWNER_ID_8_BITS) ? (uint8_t)heap->id : heap->id;
    span_link(heap, span);
}

static void free_local(Heap *heap, Span *span, Block *block) {
    block->next = span->free;
    POINT("local-free");
    span->free = block;
    if (span->used-- == span->capacity) span_link(heap, span);
    if (IS(LIVE_COUNT_16_BITS) && --heap->live[span->size_class] == 0) {
        // With no live block in the class, the span can start again in address order.
        span->free = NULL;
        span->carved = span->used = 0;
        span->zeroed = false;
    }
    // A thread keeps the last span of a class even when it is empty.
    if (span->used == 0 && (span->next || span->prev || !heap->owned)) {
        span_unlink(heap, span);
        span_release(span);
    }
}

static void inbox_push(Heap *heap, Block *block) {
    if (IS(RACE_LINK_AFTER_PUBLISH)) {
        Block *next = atomic_exchange(&heap->inbox, block);
        POINT("inbox-pushed");
        block->next = next;
        return;
    }
    Block *head = heap->inbox;
    do {
        block->next = head;
    } while (!atomic_compare_exchange_weak(&heap->inbox, &head, block));
    POINT("inbox-pushed");
}

static void inbox_collect(Heap *heap) {
    Block *block = heap->inbox;
    if (!block) return;
    POINT("inbox-seen");
    if (IS(RACE_REMOTE_FREE_LOST)) heap->inbox = NULL;
    else block = atomic_exchange(&heap->inbox, NULL);

    size_t left = SIZE_MAX;
    if (IS(INBOX_COUNT_16_BITS)) {
        uint16_t count = 0;
        for (Block *counted = block; counted; counted = counted->next) count++;
        left = count;
    }
    for (Block *next; block && left; block = next, left--) {
        next = block->next;
        Span *span = span_of(block);
        // Another heap may have reclaimed the span while the block was on its way.
        uint32_t owner = span->owner;
        if (owner == heap->id || IS(RECLAIM_KEEPS_OLD_OWNER)) free_local(heap, span, block);
        else inbox_push(heap_by_id(owner), block);
    }
}

static void orphan_collect(Heap *heap) {
    if (heap->owned) return;
    lock(&heap->lock);
    if (!heap->owned) inbox_collect(heap);
    unlock(&heap->lock);
}

// An exiting thread clears `owned` before it collects, so either it or this call sees the block.
static void free_remote(Span *span, Block *block) {
    Heap *heap = heap_by_id(span->owner);
    POINT("remote-free");
    inbox_push(heap, block);
    orphan_collect(IS(RACE_FREE_AGAINST_RELEASE) ? heap_by_id(span->owner) : heap);
}

static void heap_release_empty_spans(Heap *heap) {
    for (unsigned size_class = 0; size_class < CLASSES; size_class++) {
        for (Span *span = heap->spans[size_class], *next; span; span = next) {
            next = span->next;
            if (span->used) continue;
            span_unlink(heap, span);
            span_release(span);
        }
    }
}

// Moves the partly used spans of all orphans to `heap`.
static void heap_reclaim(Heap *heap) {
    for (uint32_t id = FIRST_ID; id < heap_count; id++) {
        Heap *orphan = heap_by_id(id);
        if (!orphan || orphan == heap || orphan->owned) continue;
        lock(&orphan->lock);
        if (!orphan->owned) inbox_collect(orphan);
        for (unsigned size_class = 0; size_class < CLASSES && !orphan->owned; size_class++) {
            for (Span *span; (span = orphan->spans[size_class]);) {
                span_unlink(orphan, span);
                span_give(heap, span);
                if (IS(LIVE_COUNT_16_BITS)) {
                    orphan->live[size_class] -= span->used;
                    heap->live[size_class] += span->used;
                }
            }
        }
        unlock(&orphan->lock);
    }
}

static Span *heap_refill(Heap *heap, unsigned size_class) {
    inbox_collect(heap);
    if (heap->spans[size_class]) return heap->spans[size_class];
    Span *span = span_acquire(false);
    if (!span && heap != &shared_heap) {
        heap_reclaim(heap);
        if (heap->spans[size_class]) return heap->spans[size_class];
    }
    if (!span && !(span = span_acquire(true))) return NULL;
    span->size_class = size_class;
    span->block_size = class_size(size_class);
    span->capacity = SPAN_SIZE / span->block_size;
    span->carved = span->used = 0;
    span->free = NULL;
    span->has_aligned = false;
    span_give(heap, span);
    return span;
}

static void register_destructor(void);

static void *heap_alloc(Heap *heap, size_t size, bool *zeroed) {
    if (++heap->allocations % HOUSEKEEPING_PERIOD == 0) {
        inbox_collect(heap);
        if (IS(SHORT_THREAD_LEAKS_HEAP) && heap == self.heap) register_destructor();
    }
    unsigned size_class = class_of(size);
    Span *span = heap->spans[size_class];
    if (!span && !(span = heap_refill(heap, size_class))) return NULL;
    POINT("span-chosen");
    if (IS(SIZE_READS_OWNER_MEMO)) {
        heap->memo_span = span;
        heap->memo_size = span->block_size;
    }
    Block *block = span->free;
    *zeroed = !block && span->zeroed;
    if (block) {
        Block *next = block->next;
        POINT("block-chosen");
        span->free = next;
    } else {
        block = (Block *)(span->start + (size_t)span->carved++ * span->block_size);
    }
    if (IS(LIVE_COUNT_16_BITS)) heap->live[size_class]++;
    if (++span->used == span->capacity) span_unlink(heap, span);
    return block;
}

static size_t small_size(Span *span, void *pointer) {
    size_t block_size = span->block_size;
    if (IS(SIZE_READS_OWNER_MEMO)) {
        Heap *owner = heap_by_id(span->owner);
        if (owner->memo_span == span) {
            POINT("memo-matched");
            block_size = owner->memo_size;
        }
    }
    return (char *)block_of(span, pointer) + block_size - (char *)pointer;
}
