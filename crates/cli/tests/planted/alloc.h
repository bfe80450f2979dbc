// Allocation, release and resizing of blocks of any size. The entry points set errno.

#define BATCH_LIMIT 32
#define QUARANTINE_BYTES (64 * MIB)

static pthread_mutex_t quarantine_lock = PTHREAD_MUTEX_INITIALIZER;
static Block *quarantine_head, *quarantine_tail;
static size_t quarantine_bytes;

static size_t size_of(void *pointer) {
    Span *span = span_of(pointer);
    return span ? small_size(span, pointer) : large_size(pointer);
}

static bool is_mine(Span *span) { return self.heap && span->owner == self.heap->id; }

static void batch_flush(void) {
    for (Block *block; (block = self.batch);) {
        self.batch = block->next;
        free_remote(span_of(block), block);
    }
    self.batched = 0;
}

static void small_free(Span *span, Block *block) {
    if (is_mine(span)) {
        free_local(self.heap, span, block);
    } else if (IS(FREE_ONLY_THREAD_LEAKS) && !self.heap && !self.exited) {
        block->next = self.batch;
        self.batch = block;
        if (++self.batched == BATCH_LIMIT) batch_flush();
    } else {
        free_remote(span, block);
    }
}

static void release_now(void *pointer) {
    Span *span = span_of(pointer);
    if (span) {
        Block *block = block_of(span, pointer);
        if (IS(LEAK_LARGEST_CLASS) && span->block_size >= SMALL_MAX) return;
        if (IS(LEAK_PAGE_ALIGNED) && (size_t)((char *)pointer - (char *)block) >= 4 * KIB) return;
        small_free(span, block);
        return;
    }
    Heap *allocator = header_of(pointer)->allocator;
    if (IS(LEAK_REMOTE_LARGE) && allocator && allocator != self.heap) {
        ((Block *)pointer)->next = atomic_exchange(&allocator->deferred_large, pointer);
        return;
    }
    large_free(pointer);
}

// Adds `block`, if there is one, and releases the oldest blocks until at most `limit` bytes wait.
static void quarantine(Block *block, size_t limit) {
    Block *expired = NULL;
    lock(&quarantine_lock);
    if (block) {
        block->next = NULL;
        *(quarantine_head ? &quarantine_tail->next : &quarantine_head) = block;
        quarantine_tail = block;
        quarantine_bytes += size_of(block);
    }
    while (quarantine_bytes > limit) {
        block = quarantine_head;
        quarantine_head = block->next;
        quarantine_bytes -= size_of(block);
        block->next = expired;
        expired = block;
    }
    unlock(&quarantine_lock);
    while ((block = expired)) {
        expired = block->next;
        release_now(block);
    }
}

static void release(void *pointer) {
    if (!pointer) return;
    if (IS(SOUND_QUARANTINE)) quarantine(pointer, QUARANTINE_BYTES);
    else release_now(pointer);
}

static void trim(void) {
    for (uint32_t id = SHARED_ID; id < heap_count; id++) {
        Heap *heap = heap_by_id(id);
        if (heap) orphan_collect(heap);
    }
    large_trim();
    spans_trim();
}

static void *small_alloc(size_t size, bool *zeroed) {
    if (self.heap) return heap_alloc(self.heap, size, zeroed);
    if (IS(FREE_ONLY_THREAD_LEAKS)) batch_flush();
    if (!process_start()) return NULL;
    if (thread_attach()) return heap_alloc(self.heap, size, zeroed);
    lock(&shared_heap.lock);
    void *block = heap_alloc(&shared_heap, size, zeroed);
    unlock(&shared_heap.lock);
    return block;
}

// A small aligned block is cut from a larger one.
static void *try_allocate(size_t size, size_t alignment, bool *zeroed) {
    size_t padded = size + alignment - MIN_ALIGNMENT;
    if (padded > SMALL_MAX) {
        if (self.heap) inbox_collect(self.heap);
        return large_alloc(size, alignment, zeroed);
    }
    if (alignment == MIN_ALIGNMENT) return small_alloc(size, zeroed);
    bool skips_setup = IS(FIRST_CALL_ALIGNED) && !self.exited;
    char *block = skips_setup ? heap_alloc(self.heap, padded, zeroed) : small_alloc(padded, zeroed);
    char *pointer = (char *)round_up((uintptr_t)block, alignment);
    if (pointer != block) span_of(block)->has_aligned = true;
    return pointer;
}

// The alignment is a power of two.
static void *allocate(size_t size, size_t alignment, bool zero) {
    if (alignment < MIN_ALIGNMENT) alignment = MIN_ALIGNMENT;
    if (size == 0) size = 1;
    if (alignment > PTRDIFF_MAX || size > PTRDIFF_MAX - alignment) return NULL;
    bool zeroed;
    void *pointer = try_allocate(size, alignment, &zeroed);
    if (!pointer) {
        // Cached memory may be what the system is short of.
        if (IS(SOUND_QUARANTINE)) quarantine(NULL, 0);
        if (self.heap) {
            inbox_collect(self.heap);
            heap_release_empty_spans(self.heap);
        }
        trim();
        pointer = try_allocate(size, alignment, &zeroed);
    }
    if (pointer && zero && !zeroed) memset(pointer, 0, size);
    return pointer;
}

// Returns how many bytes realloc copies from a small block that grows to `size`.
static size_t bytes_to_copy(Span *span, char *pointer, size_t old_size, size_t size) {
    size_t bytes = old_size;
    if (IS(OVERREAD_ALIGNED)) bytes = span->block_size;
    if (IS(OVERREAD_WHOLE_PAGES) && old_size > 4 * KIB) bytes = round_up(old_size, 4 * KIB);
    if (IS(OVERREAD_TO_LARGE) && size > SMALL_MAX) bytes = SMALL_MAX;
    if (IS(OVERREAD_FOREIGN) && !is_mine(span)) bytes = size;
    return smaller(smaller(bytes, size), span->start + SPAN_SIZE - pointer);
}

// The pointer is not NULL and the size is not 0. On failure the block stays as it was.
static void *resize(void *pointer, size_t size) {
    if (size > PTRDIFF_MAX) return NULL;
    Span *span = span_of(pointer);
    size_t old_size = size_of(pointer);
    bool grows = size > old_size;
    if (!grows && (size >= old_size / 2 || old_size == MIN_ALIGNMENT)) return pointer;

    void *moved = NULL;
    if (!span && size > SMALL_MAX && (moved = large_resize(pointer, size))) return moved;
    bool zeroed;
    if (IS(SHRINK_ALLOCATES_AS_OWNER) && span && !grows && heap_by_id(span->owner)->owned) {
        moved = heap_alloc(heap_by_id(span->owner), size, &zeroed);
    } else if (IS(FIRST_CALL_REALLOC) && span && size <= SMALL_MAX && !self.exited) {
        moved = heap_alloc(self.heap, size, &zeroed);
    } else {
        moved = allocate(size, MIN_ALIGNMENT, false);
    }
    if (!moved) return grows ? NULL : pointer;

    if (IS(MREMAP_FAILURE_KEEPS_LENGTH) && !span) old_size = large_size(pointer);
    memcpy(moved, pointer, span && grows ? bytes_to_copy(span, pointer, old_size, size) : smaller(old_size, size));
    if (IS(LEAK_REALLOC_TO_LARGE) && span && size > SMALL_MAX) return moved;
    if (IS(REALLOC_FREES_AS_OWNER) && span && grows && heap_by_id(span->owner)->owned) {
        free_local(heap_by_id(span->owner), span, block_of(span, pointer));
    } else {
        release(pointer);
    }
    return moved;
}
