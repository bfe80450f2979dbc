// Failing system calls.

TEST(STARTUP_FAILURE_STICKS) {
    failing = MMAP;
    CHECK(!lib.malloc(64) && errno == ENOMEM);
    failing = 0;
    filled(64, 1);
}

TEST(HEAP_MAP_UNCHECKED) {
    filled(64, 1);
    Actor *newcomer = actor_new();
    failing = MMAP;
    malloc_in(newcomer, 64);
    failing = 0;
    CHECK(malloc_in(newcomer, 64));
}

static void exhaust_and_recover(unsigned call) {
    filled(64, 1);
    failing = call;
    for (void *block; (block = lib.malloc(4000));) memset(block, 1, 4000);
    CHECK(errno == ENOMEM);
    failing = 0;
    for (int i = 0; i < 2000; i++) filled(4000, 1);
}

TEST(COMMIT_FAILURE_IGNORED) { exhaust_and_recover(MPROTECT); }
TEST(GROWTH_FAILURE_KEEPS_LOCK) { exhaust_and_recover(MMAP); }

TEST(MREMAP_FAILURE_KEEPS_LENGTH) {
    void *block = filled(MIB, 1);
    failing = MMAP | MREMAP;
    CHECK(!lib.realloc(block, 64 * MIB));
    failing = 0;
    CHECK((block = lib.realloc(block, 64 * MIB)) && holds(block, 1, MIB));
    CHECK(lib.malloc_usable_size(block) >= 64 * MIB);
    memset(block, 2, 64 * MIB);
}

TEST(PURGE_FAILURE_MARKED_ZERO) {
    static void *blocks[4096];
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = filled(4000, 1);
    failing = MADVISE;
    for (size_t i = 0; i < COUNT(blocks); i++) lib.free(blocks[i]);
    failing = 0;
    for (size_t i = 0; i < COUNT(blocks); i++) CHECK(holds(lib.calloc(1, 4000), 0, 4000));
}
