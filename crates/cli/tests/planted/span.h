// Segments are reserved from the system and cut into spans, each of which serves one size class.
// A free span is hot (dirty, on a lock-free stack) or cold (purged or uncommitted, on a locked list).

#define SEGMENT_SHIFT 22
#define SEGMENT_SIZE ((size_t)1 << SEGMENT_SHIFT)
#define SPAN_SIZE (256 * KIB)
#define SEGMENT_SPANS (SEGMENT_SIZE / SPAN_SIZE)
#define MAX_SEGMENTS (1 << 16)
#define MAX_HOT_SPANS 32
#define MAP_FANOUT ((size_t)1 << 13) // Two levels cover 48 bits of address.
#define META_CHUNK (256 * KIB)

typedef struct Span {
    _Alignas(64) char *start;
    struct Span *next, *prev;
    Block *free;
    uint32_t id, size_class, block_size, capacity;
    uint32_t carved; // Blocks from this index on have never been handed out.
    uint32_t used;   // This includes remote frees that the owner has not collected.
    _Atomic uint32_t owner, hot_link;
    _Atomic bool has_aligned; // Some pointer may lie inside its block.
    bool committed, zeroed;
} Span;

// Descriptors live outside their segments and are reused but never unmapped.
typedef struct Segment {
    Span spans[SEGMENT_SPANS];
    char *base;
    struct Segment *next_spare;
    unsigned cold_seen;
} Segment;

typedef Segment *_Atomic MapEntry;
typedef MapEntry *_Atomic MapLeaf;
static MapLeaf *_Atomic segment_map;

static pthread_mutex_t span_lock = PTHREAD_MUTEX_INITIALIZER;
static Segment *segments[MAX_SEGMENTS];
static uint32_t segment_count;
static Segment *spare_segments;
static Span *_Atomic cold_spans;
static char *meta_next;
static size_t meta_left;

static Stack hot_spans;
static _Atomic int hot_count;

// Returns zeroed memory that is never freed. The caller holds span_lock.
static void *meta_alloc(size_t size) {
    if (meta_left < size) {
        char *chunk = os_alloc(META_CHUNK);
        if (!chunk) return NULL;
        meta_next = chunk;
        meta_left = META_CHUNK;
    }
    meta_left -= size;
    return meta_next + meta_left;
}

static void *meta_alloc_aligned(size_t size) {
    meta_left &= ~(size_t)63;
    return meta_alloc(round_up(size, 64));
}

static MapLeaf *map_leaf(MapLeaf *map, const void *address) {
    return &map[((uintptr_t)address >> SEGMENT_SHIFT) / MAP_FANOUT];
}

static MapEntry *map_entry(MapEntry *leaf, const void *address) {
    return &leaf[((uintptr_t)address >> SEGMENT_SHIFT) % MAP_FANOUT];
}

// Returns NULL for a large block.
static Span *span_of(const void *pointer) {
    MapLeaf *map = segment_map;
    if (!IS(FIRST_CALL_LARGE) && !map) return NULL;
    MapEntry *leaf = *map_leaf(map, pointer);
    Segment *segment = leaf ? *map_entry(leaf, pointer) : NULL;
    return segment ? &segment->spans[(uintptr_t)pointer % SEGMENT_SIZE / SPAN_SIZE] : NULL;
}

static Span *span_by_id(uint32_t id) { return &segments[(id - 1) / SEGMENT_SPANS]->spans[(id - 1) % SEGMENT_SPANS]; }
static _Atomic uint32_t *hot_link_of(uint32_t id) { return &span_by_id(id)->hot_link; }

static void cold_push(Span *span) {
    span->next = cold_spans;
    cold_spans = span;
}

static Span *cold_pop(void) {
    Span *span = cold_spans;
    if (!span) return NULL;
    Span *next = span->next;
    POINT("cold-pop");
    cold_spans = next;
    return span;
}

// Adds a segment's spans to the cold list. The caller holds span_lock.
static bool segment_create(void) {
    if (!spare_segments) {
        Segment *fresh = segment_count < MAX_SEGMENTS ? meta_alloc_aligned(sizeof(Segment)) : NULL;
        if (!fresh) return false;
        for (uint32_t i = 0; i < SEGMENT_SPANS; i++) fresh->spans[i].id = segment_count * SEGMENT_SPANS + i + 1;
        spare_segments = segments[segment_count++] = fresh;
    }
    char *raw = os_map(2 * SEGMENT_SIZE, PROT_NONE);
    if (!raw) return false;
    char *base = (char *)round_up((uintptr_t)raw, SEGMENT_SIZE);
    os_unmap(raw, base - raw);
    os_unmap(base + SEGMENT_SIZE, raw + SEGMENT_SIZE - base);

    MapLeaf *leaf = map_leaf(segment_map, base);
    if (!*leaf) *leaf = meta_alloc_aligned(MAP_FANOUT * sizeof(MapEntry));
    if (!*leaf) {
        os_unmap(base, SEGMENT_SIZE);
        return false;
    }
    Segment *segment = spare_segments;
    spare_segments = segment->next_spare;
    segment->base = base;
    *map_entry(*leaf, base) = segment;
    for (size_t i = SEGMENT_SPANS; i-- > 0;) {
        Span *span = &segment->spans[i];
        span->start = base + i * SPAN_SIZE;
        span->committed = false;
        span->zeroed = true;
        cold_push(span);
    }
    return true;
}

static Span *hot_pop(void) {
    uint32_t id = stack_pop(&hot_spans, hot_link_of, !IS(RACE_SPAN_ABA));
    if (!id) return NULL;
    hot_count--;
    return span_by_id(id);
}

// Returns a committed span. It maps a new segment only if `grow` is set.
static Span *span_acquire(bool grow) {
    Span *span = hot_pop();
    if (span) return span;
    if (IS(RACE_UNLOCKED_REFILL)) span = cold_pop();
    if (!span) {
        lock(&span_lock);
        if (!cold_spans && grow && !segment_create() && IS(GROWTH_FAILURE_KEEPS_LOCK)) return NULL;
        span = cold_pop();
        unlock(&span_lock);
    }
    if (!span || span->committed) return span;
    if (!os_commit(span->start, SPAN_SIZE) && !IS(COMMIT_FAILURE_IGNORED)) {
        lock(&span_lock);
        cold_push(span);
        unlock(&span_lock);
        return NULL;
    }
    span->committed = true;
    return span;
}

static void span_make_cold(Span *span) {
    char *start = span->start;
    if (IS(FREE_CHANGES_ERRNO)) madvise(start, SPAN_SIZE, MADV_REMOVE);
    if (!IS(RACE_PURGE_AFTER_PUBLISH)) span->zeroed = os_purge(start, SPAN_SIZE) || IS(PURGE_FAILURE_MARKED_ZERO);
    lock(&span_lock);
    cold_push(span);
    unlock(&span_lock);
    POINT("cold-published");
    if (IS(RACE_PURGE_AFTER_PUBLISH)) os_purge(start, SPAN_SIZE);
}

static void span_release(Span *span) {
    span->owner = 0;
    span->zeroed = false;
    if (hot_count >= MAX_HOT_SPANS) {
        span_make_cold(span);
        return;
    }
    hot_count++;
    stack_push(&hot_spans, hot_link_of, span->id, !IS(RACE_SPAN_ABA));
}

static Segment *segment_of(const Span *span) { return segments[(span->id - 1) / SEGMENT_SPANS]; }

// The map entry goes first, because a large block can take the address as soon as it is unmapped.
static void segment_destroy(Segment *segment) {
    MapEntry *entry = map_entry(*map_leaf(segment_map, segment->base), segment->base);
    *entry = NULL;
    if (!os_unmap(segment->base, SEGMENT_SIZE)) {
        *entry = segment;
        return;
    }
    segment->base = NULL;
    segment->next_spare = spare_segments;
    spare_segments = segment;
}

// Purges the hot spans and unmaps the segments that are wholly cold.
static void spans_trim(void) {
    Span *span;
    for (int i = 0; i < MAX_HOT_SPANS && (span = hot_pop()); i++) span_make_cold(span);

    lock(&span_lock);
    Span *cold = atomic_exchange(&cold_spans, NULL);
    for (span = cold; span; span = span->next) segment_of(span)->cold_seen = 0;
    for (span = cold; span; span = span->next) {
        if (++segment_of(span)->cold_seen == SEGMENT_SPANS) segment_destroy(segment_of(span));
    }
    while ((span = cold)) {
        cold = span->next;
        if (segment_of(span)->base) cold_push(span);
    }
    unlock(&span_lock);
}
