// System calls, locks and the lock-free stack. Nothing here changes errno.

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)

typedef struct Block {
    struct Block *next;
} Block;

// The initial-exec model keeps the dynamic linker from calling malloc on first access.
static __thread __attribute__((tls_model("initial-exec"))) struct {
    struct Heap *heap;
    bool exited;  // The allocator's destructor has run.
    bool forking; // The thread holds every lock, between the fork handlers.
    Block *batch;
    unsigned batched;
} self;

static size_t round_up(size_t value, size_t unit) { return (value + unit - 1) & ~(unit - 1); }
static size_t smaller(size_t a, size_t b) { return a < b ? a : b; }
static size_t page_size(void) { return (size_t)getpagesize(); }

static void *os_map(size_t length, int protection) {
    int saved = errno;
    void *base = mmap(NULL, length, protection, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    errno = saved;
    return base == MAP_FAILED ? NULL : base;
}

static void *os_alloc(size_t length) { return os_map(length, PROT_READ | PROT_WRITE); }

static void *os_remap(void *base, size_t length, size_t new_length) {
    int saved = errno;
    void *moved = mremap(base, length, new_length, MREMAP_MAYMOVE);
    errno = saved;
    return moved == MAP_FAILED ? NULL : moved;
}

static bool os_commit(void *base, size_t length) {
    int saved = errno;
    bool done = mprotect(base, length, PROT_READ | PROT_WRITE) == 0;
    errno = saved;
    return done;
}

// Returns whether the range now reads as zeros.
static bool os_purge(void *base, size_t length) {
    int saved = errno;
    bool done = madvise(base, length, MADV_DONTNEED) == 0;
    errno = saved;
    return done;
}

static bool os_unmap(void *base, size_t length) {
    int saved = errno;
    bool done = length == 0 || munmap(base, length) == 0;
    errno = saved;
    return done;
}

// munmap fails at the limit on mappings. The pages can still be given back.
static void os_free(void *base, size_t length) {
    if (!os_unmap(base, length)) os_purge(base, length);
}

// The order is registry_lock, one heap's lock, span_lock. huge_lock and quarantine_lock are leaves.
// Other libraries' fork handlers may allocate while the forking thread holds them all.
static void lock(pthread_mutex_t *mutex) {
    if (!self.forking) pthread_mutex_lock(mutex);
}

static void unlock(pthread_mutex_t *mutex) {
    if (!self.forking) pthread_mutex_unlock(mutex);
}

// A Treiber stack of nonzero ids. The low half is the top id and the high half is a tag against ABA.
typedef _Atomic uint64_t Stack;
typedef _Atomic uint32_t *LinkOf(uint32_t id);

static uint64_t stack_word(uint64_t old, uint32_t top, bool tagged) {
    return tagged ? (((old >> 32) + 1) << 32) | top : top;
}

static inline void stack_push(Stack *stack, LinkOf *link_of, uint32_t id, bool tagged) {
    uint64_t old = *stack;
    do {
        *link_of(id) = (uint32_t)old;
    } while (!atomic_compare_exchange_weak(stack, &old, stack_word(old, id, tagged)));
}

// Returns 0 when the stack is empty. Links are never unmapped, so reading a stale one is harmless.
static inline uint32_t stack_pop(Stack *stack, LinkOf *link_of, bool tagged) {
    uint64_t old = *stack;
    while ((uint32_t)old) {
        uint32_t next = *link_of((uint32_t)old);
        POINT("stack-pop");
        if (atomic_compare_exchange_weak(stack, &old, stack_word(old, next, tagged))) break;
    }
    return (uint32_t)old;
}
