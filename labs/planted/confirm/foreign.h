// Calls on a block whose owner is alive and busy.

HELD_TEST(REALLOC_FREES_AS_OWNER) {
    Actor *stranger = actor_with_heap();
    void *block = filled(100, 1);
    lib.free(filled(100, 1));
    begin(stranger, "local-free", REALLOC, block, 1000);
    void *live = lib.malloc(100);
    finish(stranger);
    for (int i = 0; i < 4; i++) CHECK(lib.malloc(100) != live);
}

HELD_TEST(SHRINK_ALLOCATES_AS_OWNER) {
    Actor *stranger = actor_with_heap(), *owner = actor_with_heap();
    void *block = malloc_in(owner, 1000);
    begin(owner, "block-chosen", MALLOC, NULL, 16);
    block = run(stranger, REALLOC, block, 16);
    CHECK(finish(owner) != block);
}

HELD_TEST(SIZE_READS_OWNER_MEMO) {
    Actor *stranger = actor_with_heap();
    begin(stranger, "memo-matched", USABLE_SIZE, filled(1000, 1), 0);
    filled(16, 1);
    CHECK((size_t)finish(stranger) >= 1000);
}

HELD_TEST(USABLE_SIZE_WALKS_FREE_LIST) {
    Actor *stranger = actor_with_heap();
    void *block = filled(100, 1);
    lib.free(filled(100, 1));
    begin(stranger, "free-list-walk", USABLE_SIZE, block, 0);
    filled(100, 0x55);
    CHECK((size_t)finish(stranger) >= 100);
}
