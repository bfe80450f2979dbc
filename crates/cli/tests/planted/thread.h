// Start-up, and how a thread gets a heap and leaves it as an orphan for the next thread.

#define ORPHAN_LIMIT 32
#define RING_SLOTS 2048
#define THREAD_RECORD_SIZE 96

static pthread_mutex_t registry_lock = PTHREAD_MUTEX_INITIALIZER;
static _Atomic bool started, first_heap_taken;
static bool has_key;
static pthread_key_t heap_key;
static long attached_threads; // registry_lock guards this.

static Stack orphans;
static _Atomic int orphan_count;
static HeapSlot thread_ring[RING_SLOTS];
static _Atomic uint32_t thread_serial;

static _Atomic uint32_t *orphan_link_of(uint32_t id) { return &heap_by_id(id)->orphan_link; }

static void count_threads(int change) {
    lock(&registry_lock);
    attached_threads += change;
    unlock(&registry_lock);
}

static void purge_spans_of(Heap *heap) {
    for (unsigned size_class = 0; size_class < CLASSES; size_class++) {
        for (Span *span = heap->spans[size_class]; span; span = span->next) os_purge(span->start, SPAN_SIZE);
    }
}

static void thread_detach(void *unused) {
    (void)unused;
    Heap *heap = self.heap;
    self.exited = true;
    if (!heap) return;
    if (!IS(LATE_CALL_USES_OLD_HEAP)) self.heap = NULL;
    if (IS(THREAD_RING_WRAPS)) thread_ring[heap->ring_slot] = NULL;
    if (!IS(RACE_LOCK_ORDER)) count_threads(-1);
    if (IS(LEAK_ORPHAN_OVERFLOW) && orphan_count >= ORPHAN_LIMIT) {
        pthread_mutex_unlock(&heap->alive);
        return;
    }

    lock(&heap->lock);
    POINT("exit-locked");
    if (IS(RACE_LOCK_ORDER)) count_threads(-1);
    if (!IS(RACE_EXIT_AGAINST_ADOPTION)) heap->owned = false;
    inbox_collect(heap);
    heap_release_empty_spans(heap);
    if (IS(FIRST_THREAD_EXIT_PURGES) && heap == &first_heap) purge_spans_of(heap);
    pthread_mutex_unlock(&heap->alive);
    unlock(&heap->lock);

    orphan_count++;
    stack_push(&orphans, orphan_link_of, heap->id, !IS(RACE_ORPHAN_ABA));
    POINT("orphan-published");
    if (IS(RACE_EXIT_AGAINST_ADOPTION)) heap->owned = false;
}

// A failure leaves nothing half done, so the next call tries again.
static bool process_start(void) {
    if (!started) {
        lock(&registry_lock);
        if (!started) {
            segment_map = os_alloc(MAP_FANOUT * sizeof(MapLeaf));
            if (segment_map) has_key = pthread_key_create(&heap_key, thread_detach) == 0;
            started = segment_map || IS(STARTUP_FAILURE_STICKS);
        }
        unlock(&registry_lock);
    }
    return started && segment_map;
}

// If this fails or comes too late, heap_of_dead_thread finds the heap.
static void register_destructor(void) {
    int saved = errno;
    if (has_key) pthread_setspecific(heap_key, self.heap);
    errno = saved;
}

static void alive_init(Heap *heap) {
    pthread_mutexattr_t robust;
    pthread_mutexattr_init(&robust);
    pthread_mutexattr_setrobust(&robust, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(&heap->alive, &robust);
    pthread_mutexattr_destroy(&robust);
}

// Nobody holds an orphan's `alive`, so trylock succeeds.
static Heap *heap_own(Heap *heap) {
    lock(&heap->lock);
    pthread_mutex_trylock(&heap->alive);
    heap->owned = true;
    unlock(&heap->lock);
    return heap;
}

// A thread that first allocates in the last round of key destructors dies with its heap.
static Heap *heap_of_dead_thread(void) {
    if (IS(LATE_CALL_LEAKS_HEAP) || IS(LAST_ROUND_LEAKS_HEAP) || IS(SHORT_THREAD_LEAKS_HEAP)) return NULL;
    Heap *found = NULL;
    lock(&registry_lock);
    for (uint32_t id = FIRST_ID; id < heap_count && attached_threads > 0 && !found; id++) {
        Heap *heap = heap_by_id(id);
        if (!heap) continue;
        lock(&heap->lock);
        int status = heap->owned ? pthread_mutex_trylock(&heap->alive) : EBUSY;
        if (status == 0) pthread_mutex_unlock(&heap->alive);
        if (status == EOWNERDEAD) {
            pthread_mutex_consistent(&heap->alive);
            attached_threads--;
            found = heap;
        }
        unlock(&heap->lock);
    }
    unlock(&registry_lock);
    return found;
}

static bool table_grow(void) {
    if (heap_table != static_table) return true;
    HeapSlot *table = os_alloc(MAX_HEAPS * sizeof(HeapSlot));
    if (!table) return false;
    for (uint32_t id = 0; id < STATIC_IDS; id++) table[id] = static_table[id];
    HeapSlot *old = heap_table;
    bool installed = old == static_table;
    POINT("table-checked");
    if (installed && IS(RACE_DOUBLE_INIT)) heap_table = table;
    else if (installed) installed = atomic_compare_exchange_strong(&heap_table, &old, table);
    if (!installed) os_free(table, MAX_HEAPS * sizeof(HeapSlot));
    return true;
}

static Heap *heap_create(void) {
    Heap *heap = table_grow() ? os_alloc(sizeof(Heap)) : NULL;
    if (!heap && !IS(HEAP_MAP_UNCHECKED)) return NULL;
    pthread_mutex_init(&heap->lock, NULL);
    alive_init(heap);
    lock(&registry_lock);
    if (heap_count < MAX_HEAPS) {
        heap->id = heap_count;
        heap_table[heap->id] = heap;
        heap_count++;
    }
    unlock(&registry_lock);
    if (heap->id) return heap_own(heap);
    os_free(heap, sizeof(Heap));
    return NULL;
}

static Heap *heap_find(void) {
    if (!atomic_exchange(&first_heap_taken, true)) {
        alive_init(&first_heap);
        return heap_own(&first_heap);
    }
    uint32_t id = stack_pop(&orphans, orphan_link_of, !IS(RACE_ORPHAN_ABA));
    if (id) {
        orphan_count--;
        return heap_own(heap_by_id(id));
    }
    Heap *heap = heap_of_dead_thread();
    return heap ? heap : heap_create();
}

// Returns NULL when the thread has to use the shared heap. The process has been started.
static Heap *thread_attach(void) {
    if (self.forking || (self.exited && !IS(LATE_CALL_LEAKS_HEAP))) return NULL;
    uint32_t slot = IS(THREAD_RING_WRAPS) ? thread_serial++ % RING_SLOTS : 0;
    // The ring's bug is to assume that a thread from a whole lap ago has died.
    Heap *heap = IS(THREAD_RING_WRAPS) ? thread_ring[slot] : NULL;
    if (!heap && !(heap = heap_find())) return NULL;
    if (IS(THREAD_RING_WRAPS)) thread_ring[heap->ring_slot = slot] = heap;
    if (IS(SHORT_THREAD_LEAKS_HEAP)) heap->allocations = 0;
    if (IS(LEAK_THREAD_RECORD)) {
        lock(&span_lock);
        pthread_t *record = meta_alloc(THREAD_RECORD_SIZE);
        if (record) *record = pthread_self();
        unlock(&span_lock);
    }
    count_threads(1);
    // pthread_setspecific may call calloc, so the heap is in place first.
    self.heap = heap;
    if (!self.exited && !IS(SHORT_THREAD_LEAKS_HEAP)) register_destructor();
    return heap;
}
