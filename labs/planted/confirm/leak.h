// Leaks, seen as growth of resident memory while nothing is live.

static void largest_class(void) { lib.free(filled(60 * KIB, 1)); }
TEST(LEAK_LARGEST_CLASS) { check_no_growth(largest_class, 500, 2 * MIB); }

static void uncached_band(void) { lib.free(filled(12 * MIB, 1)); }
TEST(LEAK_UNCACHED_BAND) { check_no_growth(uncached_band, 5, 16 * MIB); }

// Blocks that need little padding are freed and reused, so this leak levels off. It shows in the first rounds.
static void page_aligned(void) {
    void *blocks[2000];
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = memset(lib.aligned_alloc(16 * KIB, 4 * KIB), 1, 4 * KIB);
    for (size_t i = 0; i < COUNT(blocks); i++) lib.free(blocks[i]);
}

TEST(LEAK_PAGE_ALIGNED) { check_no_growth(page_aligned, 5, 8 * MIB); }

static void realloc_to_large(void) { lib.free(lib.realloc(filled(30 * KIB, 1), 100 * KIB)); }
TEST(LEAK_REALLOC_TO_LARGE) { check_no_growth(realloc_to_large, 500, 2 * MIB); }

static void remote_large(void) { in_thread(only_free, filled(200 * KIB, 1)); }

TEST(LEAK_REMOTE_LARGE) {
    filled(16, 1);
    check_no_growth(remote_large, 100, 2 * MIB);
}

static void wave(void) {
    Actor *actors[64];
    for (size_t i = 0; i < COUNT(actors); i++) {
        actors[i] = actor_new();
        free_in(actors[i], memset(malloc_in(actors[i], 30 * KIB), 1, 30 * KIB));
    }
    for (size_t i = 0; i < COUNT(actors); i++) {
        actor_exit(actors[i]);
        free(actors[i]);
    }
}

TEST(LEAK_ORPHAN_OVERFLOW) { check_no_growth(wave, 20, 8 * MIB); }
TEST(LEAK_THREAD_RECORD) { check_no_growth(short_thread, 10000, 500 * KIB); }
