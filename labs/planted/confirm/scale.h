// Many blocks, many threads and huge blocks.

static void *many[70000];

TEST(LIVE_COUNT_16_BITS) {
    for (size_t i = 0; i < 65537; i++) many[i] = filled(48, 1);
    lib.free(many[0]);
    for (int i = 0; i < 20000; i++) filled(48, 2);
    for (size_t i = 1; i < 65537; i++) CHECK(holds(many[i], 1, 48));
}

static void *free_many(void *unused) {
    for (size_t i = 0; i < COUNT(many); i++) lib.free(many[i]);
    return unused;
}

static void free_backlog(void) {
    for (size_t i = 0; i < COUNT(many); i++) many[i] = filled(64, 1);
    in_thread(free_many, NULL);
}

TEST(INBOX_COUNT_16_BITS) { check_no_growth(free_backlog, 10, 8 * MIB); }

TEST(OWNER_ID_8_BITS) {
    for (int i = 0; i < 300; i++) actor_with_heap();
}

HELD_TEST(THREAD_RING_WRAPS) {
    Actor *elder = actor_with_heap();
    for (int i = 0; i < 2047; i++) short_thread();
    check_separate_heaps(elder, actor_with_heap());
}

static void check_reused_is_zero(size_t size) {
    char *block = lib.malloc(size);
    NEED(block);
    block[size / 2] = block[size - 1] = 1;
    lib.free(block);
    CHECK((block = lib.calloc(1, size)) && block[size / 2] == 0 && block[size - 1] == 0);
}

TEST(HUGE_PURGE_SKIPS_TAIL) { check_reused_is_zero(17 * MIB); }
TEST(HUGE_PURGE_32_BITS) { check_reused_is_zero(4 * GIB + MIB); }

TEST(REALLOC_LENGTH_32_BITS) {
    char *block = lib.realloc(filled(MIB, 1), 4 * GIB + 2 * MIB);
    NEED(block);
    CHECK(holds(block, 1, MIB) && lib.malloc_usable_size(block) >= 4 * GIB + 2 * MIB);
    block[4 * GIB] = 1;
}
