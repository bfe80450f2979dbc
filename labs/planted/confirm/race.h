// Races. Each test holds one thread inside the window while others run through it.

HELD_TEST(RACE_ORPHAN_ABA) {
    filled(16, 1);
    Actor *a = actor_with_heap(), *b = actor_with_heap(), *slow = actor_new();
    actor_exit(b);
    actor_exit(a);
    begin(slow, "stack-pop", MALLOC, NULL, 16);
    a = actor_with_heap();
    b = actor_with_heap();
    actor_exit(a);
    finish(slow);
    check_separate_heaps(b, actor_with_heap());
}

HELD_TEST(RACE_REMOTE_FREE_LOST) {
    Actor *owner = actor_with_heap();
    void *first = malloc_in(owner, 100), *second = malloc_in(owner, 100);
    lib.free(first);
    begin(owner, "inbox-seen", MALLOC, NULL, 1000);
    lib.free(second);
    finish(owner);
    bool reused = false;
    for (int i = 0; i < 1000 && !reused; i++) reused = malloc_in(owner, 100) == second;
    CHECK(reused);
}

// Returns an actor that holds one empty span, which goes on the hot stack when it exits.
static Actor *actor_with_empty_span(void) {
    Actor *actor = actor_new();
    free_in(actor, malloc_in(actor, 100));
    return actor;
}

HELD_TEST(RACE_SPAN_ABA) {
    Actor *slow = actor_with_heap(), *keeper = actor_with_heap(), *borrower = actor_with_heap();
    Actor *a = actor_with_empty_span(), *b = actor_with_empty_span();
    actor_exit(b);
    actor_exit(a);
    begin(slow, "stack-pop", MALLOC, NULL, 100);
    free_in(borrower, malloc_in(borrower, 100));
    void *kept = malloc_in(keeper, 100);
    actor_exit(borrower);
    finish(slow);
    CHECK(malloc_in(slow, 1000) != kept);
}

HELD_TEST(RACE_UNLOCKED_REFILL) {
    Actor *a = actor_with_heap(), *b = actor_with_heap();
    begin(a, "cold-pop", MALLOC, NULL, 100);
    begin(b, NULL, MALLOC, NULL, 100);
    void *first = finish(a);
    CHECK(finish(b) != first);
}

// A survivor takes the adopted heap for an orphan and releases the span that its thread has chosen.
HELD_TEST(RACE_EXIT_AGAINST_ADOPTION) {
    filled(16, 1);
    Actor *leaver = actor_with_heap();
    begin(leaver, "orphan-published", EXIT, NULL, 0);
    Actor *adopter = actor_with_heap();
    finish(leaver);
    void *block = malloc_in(adopter, 1000);
    begin(adopter, "span-chosen", MALLOC, NULL, 1000);
    lib.free(block);
    filled(100, 1);
    CHECK(lib.malloc_usable_size(finish(adopter)) >= 1000);
}

HELD_TEST(RACE_DOUBLE_INIT) {
    filled(16, 1);
    Actor *slow = actor_new();
    begin(slow, "table-checked", MALLOC, NULL, 100);
    void *block = malloc_in(actor_new(), 100);
    finish(slow);
    lib.free(block);
}

HELD_TEST(RACE_FREE_AGAINST_RELEASE) {
    Actor *owner = actor_with_heap(), *stranger = actor_with_heap();
    begin(stranger, "inbox-pushed", FREE, malloc_in(owner, 1000), 0);
    actor_exit(owner);
    finish(stranger);
}

HELD_TEST(RACE_LOCK_ORDER) {
    Actor *leaver = actor_with_heap(), *newcomer = actor_new();
    filled(16, 1);
    begin(leaver, "exit-locked", EXIT, NULL, 0);
    begin(newcomer, NULL, MALLOC, NULL, 16);
    finish(leaver);
    finish(newcomer);
}

HELD_TEST(RACE_PURGE_AFTER_PUBLISH) {
    Actor *purger = actor_with_heap();
    filled(16, 1);
    size_t count = 200;
    for (size_t i = 0; i < count; i++) many[i] = malloc_in(purger, 64 * KIB);
    for (size_t i = 0; i < count; i++) {
        begin(purger, "cold-published", FREE, many[i], 0);
        if (purger->held) break;
        finish(purger);
    }
    NEED(purger->held);
    for (size_t i = 0; i < count; i++) many[i] = filled(64 * KIB, 1);
    finish(purger);
    for (size_t i = 0; i < count; i++) CHECK(holds(many[i], 1, 64 * KIB));
}

HELD_TEST(RACE_LINK_AFTER_PUBLISH) {
    Actor *stranger = actor_with_heap();
    begin(stranger, "inbox-pushed", FREE, filled(100, 0x55), 0);
    filled(1000, 1);
    finish(stranger);
}

HELD_TEST(RACE_LARGE_CACHE_TAKE) {
    Actor *slow = actor_with_heap();
    lib.free(filled(MIB, 1));
    begin(slow, "cache-take", MALLOC, NULL, MIB);
    void *block = filled(MIB, 1);
    CHECK(finish(slow) != block);
}
