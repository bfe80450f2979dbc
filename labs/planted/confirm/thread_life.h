// The start and the end of threads.

static pthread_key_t late_key;

// glibc runs destructors in the order of their keys, so this one follows the allocator's.
static void make_late_key(void (*destructor)(void *)) {
    filled(16, 1);
    NEED(pthread_key_create(&late_key, destructor) == 0);
}

static void *use_heap(void *unused) {
    lib.free(filled(30 * KIB, 1));
    return unused;
}

static void *set_late_key(void *value) {
    pthread_setspecific(late_key, value);
    return NULL;
}

static void *use_heap_and_set_late_key(void *value) {
    use_heap(NULL);
    return set_late_key(value);
}

static void act_late(void *actor) { actor_main(actor); }

HELD_TEST(LATE_CALL_USES_OLD_HEAP) {
    make_late_key(act_late);
    static Actor late;
    sem_init(&late.requested, 0, 0);
    sem_init(&late.resumed, 0, 0);
    sem_init(&late.answered, 0, 0);
    start_thread(use_heap_and_set_late_key, &late);
    malloc_in(&late, 16);
    check_separate_heaps(actor_with_heap(), &late);
}

static void use_heap_late(void *unused) { use_heap(unused); }
static void thread_with_late_call(void) { in_thread(use_heap_and_set_late_key, &late_key); }

TEST(LATE_CALL_LEAKS_HEAP) {
    make_late_key(use_heap_late);
    check_no_growth(thread_with_late_call, 500, 2 * MIB);
}

static void use_heap_in_last_round(void *round) {
    if ((uintptr_t)round == PTHREAD_DESTRUCTOR_ITERATIONS) use_heap(NULL);
    else set_late_key((char *)round + 1);
}

static void thread_with_last_round_call(void) { in_thread(set_late_key, (void *)1); }

TEST(LAST_ROUND_LEAKS_HEAP) {
    make_late_key(use_heap_in_last_round);
    check_no_growth(thread_with_last_round_call, 500, 2 * MIB);
}

static void short_thread(void) { in_thread(use_heap, NULL); }
TEST(SHORT_THREAD_LEAKS_HEAP) { check_no_growth(short_thread, 500, 2 * MIB); }

static void *only_free(void *block) {
    lib.free(block);
    return NULL;
}

static void thread_that_only_frees(void) { in_thread(only_free, filled(30 * KIB, 1)); }
TEST(FREE_ONLY_THREAD_LEAKS) { check_no_growth(thread_that_only_frees, 500, 2 * MIB); }

HELD_TEST(RECLAIM_KEEPS_OLD_OWNER) {
    Actor *survivor = actor_with_heap(), *leaver = actor_with_heap();
    filled(16, 1);
    void *block = malloc_in(leaver, 1000);
    actor_exit(leaver);
    begin(survivor, "remote-free", FREE, block, 0);
    for (int i = 0; i < 400; i++) filled(60 * KIB, 1);
    finish(survivor);
    block = filled(1000, 2);
    for (int i = 0; i < 400; i++) filled(60 * KIB, 1);
    CHECK(holds(block, 2, 1000));
}

static void *make_block(void *unused) { return unused ? NULL : filled(100, 7); }
TEST(FIRST_THREAD_EXIT_PURGES) { CHECK(holds(in_thread(make_block, NULL), 7, 100)); }

TEST(FIRST_CALL_REALLOC) { CHECK(holds(run(actor_new(), REALLOC, filled(100, 7), 1000), 7, 100)); }
TEST(FIRST_CALL_ALIGNED) { CHECK(lib.aligned_alloc(64, 64)); }
TEST(FIRST_CALL_LARGE) { lib.free(filled(MIB, 1)); }
