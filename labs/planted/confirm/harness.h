// The library under test, failing system calls, and threads that can be held at a named point.

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define GIB ((size_t)1 << 30)
#define COUNT(array) (sizeof(array) / sizeof *(array))

enum { PASSED, FAILED, BROKEN };

#define STOP_UNLESS(condition, text, status) \
    ((condition) ? (void)0 : (dprintf(2, "%s:%d: %s\n", __FILE__, __LINE__, text), _exit(status)))
// CHECK states what a sound allocator does. NEED states what the test needs from its surroundings.
#define CHECK(condition) STOP_UNLESS(condition, #condition, FAILED)
#define NEED(condition) STOP_UNLESS(condition, #condition, BROKEN)

// A test has the name of its bug. One that holds threads needs a library built with -DCONFIRM.
static struct {
    const char *name;
    void (*run)(void);
    bool holds_threads;
} tests[128];
static size_t test_count;

#define DEFINE_TEST(name, holds)                                       \
    static void test_##name(void);                                     \
    __attribute__((constructor)) static void register_##name(void) {   \
        tests[test_count++] = (__typeof__(*tests)){#name, test_##name, holds}; \
    }                                                                  \
    static void test_##name(void)
#define TEST(name) DEFINE_TEST(name, false)
#define HELD_TEST(name) DEFINE_TEST(name, true)

// The library is opened with dlopen, so the test's calls are the only ones that it sees.
static void *library;
static struct {
    void *(*malloc)(size_t);
    void (*free)(void *);
    void *(*calloc)(size_t, size_t);
    void *(*realloc)(void *, size_t);
    void *(*aligned_alloc)(size_t, size_t);
    size_t (*malloc_usable_size)(void *);
} lib;

static void *symbol(const char *name) {
    void *address = dlsym(library, name);
    NEED(address);
    return address;
}

#define CALL(name, ...) ((__typeof__(name) *)symbol(#name))(__VA_ARGS__)

static void load(const char *path) {
    NEED(library = dlopen(path, RTLD_NOW));
    lib = (__typeof__(lib)){symbol("malloc"),  symbol("free"),          symbol("calloc"),
                            symbol("realloc"), symbol("aligned_alloc"), symbol("malloc_usable_size")};
}

// These definitions take the library's system calls. A call fails if it is in `failing`, and any
// call fails at random once in `failing_odds`.
enum { MMAP = 1, MREMAP = 2, MPROTECT = 4, MADVISE = 8 };
static _Atomic unsigned failing, failing_odds;

static uint32_t random_below(uint32_t limit) {
    static __thread uint64_t state;
    static _Atomic uint64_t seeds;
    if (!state) state = ++seeds * 0x9e3779b97f4a7c15;
    state = state * 6364136223846793005 + 1442695040888963407;
    return (state >> 32) * limit >> 32;
}

static bool refused(unsigned call) {
    unsigned odds = failing_odds;
    if (!(failing & call) && !(odds && random_below(odds) == 0)) return false;
    errno = ENOMEM;
    return true;
}

void *mmap(void *hint, size_t length, int protection, int flags, int file, off_t offset) {
    return refused(MMAP) ? MAP_FAILED : (void *)syscall(SYS_mmap, hint, length, protection, flags, file, offset);
}

void *mremap(void *base, size_t length, size_t new_length, int flags, ...) {
    return refused(MREMAP) ? MAP_FAILED : (void *)syscall(SYS_mremap, base, length, new_length, flags, NULL);
}

int mprotect(void *base, size_t length, int protection) {
    return refused(MPROTECT) ? -1 : syscall(SYS_mprotect, base, length, protection);
}

int madvise(void *base, size_t length, int advice) {
    return refused(MADVISE) ? -1 : syscall(SYS_madvise, base, length, advice);
}

static long resident(void) {
    char text[128] = {0};
    int file = open("/proc/self/statm", O_RDONLY);
    NEED(read(file, text, sizeof text - 1) > 0);
    close(file);
    return atol(strchr(text, ' ')) * getpagesize();
}

static bool holds(const void *block, int byte, size_t size) {
    const unsigned char *bytes = block;
    return size == 0 || (bytes[0] == byte && memcmp(bytes, bytes + 1, size - 1) == 0);
}

static void *filled(size_t size, int byte) {
    void *block = lib.malloc(size);
    CHECK(block);
    return memset(block, byte, size);
}

static pthread_t start_thread(void *(*routine)(void *), void *argument) {
    pthread_t thread;
    NEED(pthread_create(&thread, NULL, routine, argument) == 0);
    return thread;
}

static void *in_thread(void *(*routine)(void *), void *argument) {
    void *result;
    pthread_join(start_thread(routine, argument), &result);
    return result;
}

static void check_no_growth(void (*round)(void), int rounds, size_t allowed) {
    for (int i = 0; i < rounds / 10 + 1; i++) round();
    long before = resident();
    for (int i = 0; i < rounds; i++) round();
    CHECK(resident() - before < (long)allowed);
}

// An actor is a thread that makes one call at a time on request.
typedef enum { MALLOC, FREE, REALLOC, USABLE_SIZE, EXIT } Call;

typedef struct {
    pthread_t thread;
    sem_t requested, resumed, answered;
    Call call;
    void *pointer;
    size_t size;
    const char *hold_at;
    _Atomic bool held, done;
} Actor;

static __thread Actor *this_actor;

void confirm_point(const char *name) {
    Actor *actor = this_actor;
    if (!actor || !actor->hold_at || strcmp(actor->hold_at, name) != 0) return;
    actor->hold_at = NULL;
    actor->held = true;
    sem_wait(&actor->resumed);
}

static void *actor_main(void *argument) {
    Actor *actor = this_actor = argument;
    for (;;) {
        sem_wait(&actor->requested);
        switch (actor->call) {
        case MALLOC: actor->pointer = lib.malloc(actor->size); break;
        case FREE: lib.free(actor->pointer); break;
        case REALLOC: actor->pointer = lib.realloc(actor->pointer, actor->size); break;
        case USABLE_SIZE: actor->pointer = (void *)lib.malloc_usable_size(actor->pointer); break;
        case EXIT: return NULL;
        }
        actor->done = true;
        sem_post(&actor->answered);
    }
}

static Actor *actor_new(void) {
    Actor *actor = calloc(1, sizeof *actor);
    NEED(actor);
    sem_init(&actor->requested, 0, 0);
    sem_init(&actor->resumed, 0, 0);
    sem_init(&actor->answered, 0, 0);
    actor->thread = start_thread(actor_main, actor);
    return actor;
}

static void request(Actor *actor, const char *hold_at, Call call, void *pointer, size_t size) {
    actor->hold_at = hold_at;
    actor->call = call;
    actor->pointer = pointer;
    actor->size = size;
    actor->held = actor->done = false;
    sem_post(&actor->requested);
}

// Starts a call and returns once it is held at the point, is done, or seems to wait for a lock.
static void begin(Actor *actor, const char *hold_at, Call call, void *pointer, size_t size) {
    request(actor, hold_at, call, pointer, size);
    for (int i = 0; i < 500 && !actor->held && !actor->done; i++) usleep(1000);
}

// Lets the call run to its end and returns its result.
static void *finish(Actor *actor) {
    sem_post(&actor->resumed);
    if (actor->call == EXIT) pthread_join(actor->thread, NULL);
    else sem_wait(&actor->answered);
    sem_trywait(&actor->resumed);
    return actor->pointer;
}

static void *run(Actor *actor, Call call, void *pointer, size_t size) {
    request(actor, NULL, call, pointer, size);
    return finish(actor);
}

static void *malloc_in(Actor *actor, size_t size) { return run(actor, MALLOC, NULL, size); }
static void free_in(Actor *actor, void *pointer) { run(actor, FREE, pointer, 0); }
static void actor_exit(Actor *actor) { run(actor, EXIT, NULL, 0); }

// Returns an actor that has a heap, with one live 16-byte block and one free one.
static Actor *actor_with_heap(void) {
    Actor *actor = actor_new();
    malloc_in(actor, 16);
    free_in(actor, malloc_in(actor, 16));
    return actor;
}

// Two threads that share a heap get the same block when one is held while it takes that block.
static void check_separate_heaps(Actor *first, Actor *second) {
    free_in(first, malloc_in(first, 16));
    begin(first, "block-chosen", MALLOC, NULL, 16);
    void *block = malloc_in(second, 16);
    CHECK(finish(first) != block);
}
