// A large block has a mapping of its own. Freed mappings up to 8 MiB wait dirty in lock-free slots,
// and the latest one of 16 MiB or more waits purged.

#define CACHE_SLOTS 32
#define CACHE_BYTES (32 * MIB)
#define CACHED_MAX (8 * MIB)
#define HUGE_MIN (16 * MIB)

typedef struct {
    char *base;
    size_t length;
} Mapping;

// This sits just before the user's pointer.
typedef struct {
    Mapping mapping;
    size_t usable;
    struct Heap *allocator;
} Header;

static _Atomic uint64_t cache_slots[CACHE_SLOTS];
static _Atomic size_t cache_bytes;
static _Atomic unsigned cache_cursor;

static pthread_mutex_t huge_lock = PTHREAD_MUTEX_INITIALIZER;
static Mapping huge_cached;

static Header *header_of(void *pointer) { return (Header *)pointer - 1; }

static size_t large_size(void *pointer) {
    Mapping mapping = header_of(pointer)->mapping;
    return mapping.base + mapping.length - (char *)pointer;
}

// A slot holds an address and a length, both in units of 4 KiB.
static uint64_t slot_pack(Mapping mapping) { return (uint64_t)mapping.base << 4 | mapping.length >> 12; }
static Mapping slot_unpack(uint64_t slot) { return (Mapping){(char *)(slot >> 16 << 12), (slot & 0xffff) << 12}; }

static bool mapping_fits(Mapping mapping, size_t length) {
    return mapping.length >= length && mapping.length - length <= length / 2;
}

static void cache_replace(unsigned index, uint64_t slot) {
    Mapping old = slot_unpack(atomic_exchange(&cache_slots[index % CACHE_SLOTS], slot));
    cache_bytes -= old.length;
    os_free(old.base, old.length);
}

static void cache_put(Mapping mapping) {
    cache_bytes += mapping.length;
    bool placed = false;
    for (unsigned i = 0; i < CACHE_SLOTS && !placed; i++) {
        uint64_t empty = 0;
        placed = !cache_slots[i] && atomic_compare_exchange_strong(&cache_slots[i], &empty, slot_pack(mapping));
    }
    if (!placed) cache_replace(cache_cursor++, slot_pack(mapping));
    for (unsigned i = 0; i < CACHE_SLOTS && cache_bytes > CACHE_BYTES; i++) cache_replace(cache_cursor++, 0);
}

static Mapping cache_take(size_t length) {
    for (unsigned i = 0; i < CACHE_SLOTS; i++) {
        uint64_t slot = cache_slots[i];
        Mapping mapping = slot_unpack(slot);
        if (!mapping_fits(mapping, length)) continue;
        POINT("cache-take");
        if (IS(RACE_LARGE_CACHE_TAKE)) cache_slots[i] = 0;
        else if (!atomic_compare_exchange_strong(&cache_slots[i], &slot, 0)) continue;
        cache_bytes -= mapping.length;
        return mapping;
    }
    return (Mapping){0};
}

static void huge_replace(Mapping mapping) {
    lock(&huge_lock);
    Mapping old = huge_cached;
    huge_cached = mapping;
    unlock(&huge_lock);
    os_free(old.base, old.length);
}

static void huge_put(Mapping mapping) {
    size_t length = mapping.length;
    if (IS(HUGE_PURGE_SKIPS_TAIL)) length &= ~(2 * MIB - 1);
    if (IS(HUGE_PURGE_32_BITS)) length = (uint32_t)length;
    if (os_purge(mapping.base, length)) huge_replace(mapping);
    else os_free(mapping.base, mapping.length);
}

static Mapping huge_take(size_t length) {
    Mapping mapping = {0};
    lock(&huge_lock);
    if (mapping_fits(huge_cached, length)) {
        mapping = huge_cached;
        huge_cached = (Mapping){0};
    }
    unlock(&huge_lock);
    return mapping;
}

static void large_trim(void) {
    for (unsigned i = 0; i < CACHE_SLOTS; i++) cache_replace(i, 0);
    huge_replace((Mapping){0});
}

// The caller has checked that size plus alignment is at most PTRDIFF_MAX.
static void *large_alloc(size_t size, size_t alignment, bool *zeroed) {
    size_t length = round_up(size + alignment + sizeof(Header), page_size());
    bool huge = length >= HUGE_MIN;
    Mapping mapping = huge ? huge_take(length) : cache_take(length);
    *zeroed = huge || !mapping.base;
    if (!mapping.base) mapping = (Mapping){os_alloc(length), length};
    if (!mapping.base) return NULL;
    char *pointer = (char *)round_up((uintptr_t)mapping.base + sizeof(Header), alignment);
    *header_of(pointer) = (Header){mapping, mapping.base + mapping.length - pointer, self.heap};
    return pointer;
}

static void large_free(void *pointer) {
    Mapping mapping = header_of(pointer)->mapping;
    if (mapping.length <= CACHED_MAX) cache_put(mapping);
    else if (mapping.length >= HUGE_MIN) huge_put(mapping);
    else if (!IS(LEAK_UNCACHED_BAND)) os_free(mapping.base, mapping.length);
}

// Returns NULL and leaves the block as it was when mremap fails.
static void *large_resize(void *pointer, size_t size) {
    Mapping old = header_of(pointer)->mapping;
    size_t offset = (char *)pointer - old.base;
    size_t length = round_up(offset + size, page_size());
    if (IS(REALLOC_LENGTH_32_BITS)) length = (uint32_t)length;
    if (IS(MREMAP_FAILURE_KEEPS_LENGTH) && length > old.length) header_of(pointer)->mapping.length = length;
    char *base = os_remap(old.base, old.length, length);
    if (!base) return NULL;
    Header *header = header_of(base + offset);
    header->mapping = (Mapping){base, length};
    if (!IS(USABLE_SIZE_STALE_AFTER_SHRINK) || length > old.length) header->usable = length - offset;
    return base + offset;
}
