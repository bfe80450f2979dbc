// The less common entry points, errno, and what a growing realloc copies.

void free_sized(void *pointer, size_t size);
void *_ZnwmSt11align_val_t(size_t size, size_t alignment);
void *_ZnamSt11align_val_tRKSt9nothrow_t(size_t size, size_t alignment, const void *tag);
void _ZdlPvmSt11align_val_t(void *pointer, size_t size, size_t alignment);

// Without `volatile`, the compiler would trust the declaration of memalign and drop the check.
static bool aligned(void *volatile pointer, size_t alignment) { return pointer && (uintptr_t)pointer % alignment == 0; }

TEST(MEMALIGN_CAPS_ALIGNMENT) {
    for (int i = 0; i < 16; i++) CHECK(aligned(CALL(memalign, 2 * MIB, 100), 2 * MIB));
}

TEST(VALLOC_LARGE_UNALIGNED) { CHECK(aligned(CALL(valloc, MIB), getpagesize())); }
TEST(PVALLOC_OVERFLOWS) { CHECK(!CALL(pvalloc, SIZE_MAX - 100) && errno == ENOMEM); }

TEST(PVALLOC_DOES_NOT_ROUND) {
    for (int i = 0; i < 16; i++) CHECK(lib.malloc_usable_size(CALL(pvalloc, 100)) >= (size_t)getpagesize());
}

TEST(REALLOCARRAY_WEAK_CHECK) {
    volatile size_t count = SIZE_MAX / 8 + 2;
    CHECK(!CALL(reallocarray, NULL, count, 8) && errno == ENOMEM);
}

TEST(FREE_SIZED_TRUSTS_SIZE) { CALL(free_sized, lib.realloc(filled(70 * KIB, 1), 60 * KIB), 60 * KIB); }

TEST(SIZED_DELETE_DROPS_ALIGNMENT) {
    void *blocks[64];
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = memset(CALL(_ZnwmSt11align_val_t, 64, 64), 1, 64);
    for (size_t i = 1; i < COUNT(blocks); i += 2) CALL(_ZdlPvmSt11align_val_t, blocks[i], 64, 64);
    for (size_t i = 1; i < COUNT(blocks); i += 2) filled(112, 2);
    for (size_t i = 0; i < COUNT(blocks); i += 2) CHECK(holds(blocks[i], 1, 64));
}

TEST(NOTHROW_ARRAY_NEW_UNALIGNED) {
    for (int i = 0; i < 16; i++) CHECK(aligned(CALL(_ZnamSt11align_val_tRKSt9nothrow_t, 100, 64, ""), 64));
}

TEST(CALLOC_OVERFLOW_KEEPS_ERRNO) {
    errno = 0;
    CHECK(!lib.calloc(SIZE_MAX / 2, 4) && errno == ENOMEM);
}

TEST(FREE_CHANGES_ERRNO) {
    for (int i = 0; i < 4096; i++) many[i] = filled(4000, 1);
    errno = EDOM;
    for (int i = 0; i < 4096; i++) lib.free(many[i]);
    CHECK(errno == EDOM);
}

TEST(USABLE_SIZE_STALE_AFTER_SHRINK) {
    void *block = lib.realloc(filled(4 * MIB, 1), MIB);
    memset(block, 2, lib.malloc_usable_size(block));
}

// Every other block grows, and none may then hold the bytes of those that stayed.
static void grow_among_neighbours(size_t size, size_t alignment, size_t new_size, Actor *grower) {
    char *blocks[16], secret[16];
    memset(secret, 0x5e, sizeof secret);
    for (size_t i = 0; i < COUNT(blocks); i++) {
        blocks[i] = memset(lib.aligned_alloc(alignment, size), i % 2 ? 1 : 0x5e, size);
    }
    for (size_t i = 1; i < COUNT(blocks); i += 2) {
        char *grown = grower ? run(grower, REALLOC, blocks[i], new_size) : lib.realloc(blocks[i], new_size);
        CHECK(holds(grown, 1, size) && !memmem(grown, new_size, secret, sizeof secret));
    }
}

TEST(OVERREAD_ALIGNED) { grow_among_neighbours(64, 64, 1000, NULL); }
TEST(OVERREAD_WHOLE_PAGES) { grow_among_neighbours(5000, 16, 10000, NULL); }
TEST(OVERREAD_TO_LARGE) { grow_among_neighbours(100, 16, 100 * KIB, NULL); }
TEST(OVERREAD_FOREIGN) { grow_among_neighbours(100, 16, 1000, actor_with_heap()); }
