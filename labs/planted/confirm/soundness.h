// Tests without a bug of their own. The sound variants pass all of them, and every variant passes `churn`.

TEST(churn) {
    static void *blocks[1000];
    for (int i = 0; i < 200000; i++) {
        void **slot = &blocks[random_below(COUNT(blocks))];
        lib.free(*slot);
        *slot = filled(1 + random_below(2000), 1);
    }
}

// Threads trade blocks through these slots. A block starts with its size, and the size gives its bytes.
static size_t *_Atomic traded[1024];

static size_t random_size(void) {
    unsigned log = random_below(4000) == 0 ? 25 : random_below(100) == 0 ? 20 : 4 + random_below(13);
    return sizeof(size_t) + random_below(1 << log);
}

static bool intact(size_t *block, size_t limit) {
    return holds(block + 1, *block % 251, (*block < limit ? *block : limit) - sizeof *block);
}

static void trade(int steps) {
    while (steps--) {
        size_t *_Atomic *slot = &traded[random_below(COUNT(traded))];
        size_t *block = atomic_exchange(slot, NULL), size = random_size(), alignment = 16;
        CHECK(!block || (intact(block, SIZE_MAX) && lib.malloc_usable_size(block) >= *block));
        unsigned choice = random_below(4);
        if (choice == 0 && block) {
            size_t *moved = lib.realloc(block, size);
            CHECK(moved ? intact(moved, size) : errno == ENOMEM && intact(block, SIZE_MAX));
            if (!moved) lib.free(block);
            block = moved;
        } else {
            errno = EDOM;
            lib.free(block);
            CHECK(errno == EDOM);
            if (choice == 2) alignment <<= random_below(14);
            block = choice == 1 ? lib.calloc(1, size) : lib.aligned_alloc(alignment, size);
            CHECK(!block || choice != 1 || holds(block, 0, size));
        }
        if (!block) {
            CHECK(failing_odds && errno == ENOMEM);
            continue;
        }
        CHECK(aligned(block, alignment));
        *(size_t *)memset(block, size % 251, size) = size;
        lib.free(atomic_exchange(slot, block));
    }
}

static void trade_late(void *unused) { trade(unused ? 20 : 0); }

static void *trader(void *unused) {
    set_late_key(&late_key);
    trade(random_below(2) ? random_below(5) : random_below(1000));
    return unused;
}

static _Atomic bool stopping;

static void *start_traders(void *unused) {
    while (!stopping) in_thread(trader, NULL);
    return unused;
}

static void stress(unsigned odds) {
    make_late_key(trade_late);
    failing_odds = odds;
    pthread_t starters[6];
    for (size_t i = 0; i < COUNT(starters); i++) starters[i] = start_thread(start_traders, NULL);
    for (time_t end = time(NULL) + 3; time(NULL) < end;) {
        trade(2000);
        pid_t child = fork();
        NEED(child >= 0);
        if (child == 0) {
            alarm(10);
            trade(200);
            in_thread(trader, NULL);
            _exit(PASSED);
        }
        int status;
        CHECK(waitpid(child, &status, 0) == child && status == 0);
    }
    stopping = true;
    for (size_t i = 0; i < COUNT(starters); i++) pthread_join(starters[i], NULL);
    failing_odds = 0;
    trade(2000);
}

TEST(stress) { stress(0); }
TEST(stress_with_failures) { stress(3); }

// Memory freed as small blocks must be usable for a large one under a limit on address space.
TEST(address_space_returns) {
    NEED(setrlimit(RLIMIT_AS, &(struct rlimit){400 * MIB, 400 * MIB}) == 0);
    size_t count = 0;
    while ((many[count] = lib.malloc(60 * KIB))) count++;
    while (count) lib.free(many[--count]);
    CHECK(lib.malloc(200 * MIB));
}

TEST(thread_outlives_dlclose) {
    Actor *actor = actor_with_heap();
    dlclose(library);
    actor_exit(actor);
}

TEST(main_thread_exits_last) {
    filled(16, 1);
    pthread_exit(NULL);
}
