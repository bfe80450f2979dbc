/* Ordinary habits and mistakes of programs. Run with the library preloaded; the argument names one. */
#define _GNU_SOURCE
#include <assert.h>
#include <malloc.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "common.h"

static size_t status(const char *key) {
    char line[256];
    size_t kibibytes = 0;
    FILE *file = fopen("/proc/self/status", "r");
    while (fgets(line, sizeof line, file))
        if (!strncmp(line, key, strlen(key))) kibibytes = atol(line + strlen(key));
    fclose(file);
    return kibibytes << 10;
}

static long page_faults(void) {
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    return usage.ru_minflt;
}

static pthread_t start(void *(*work)(void *), void *argument) {
    pthread_t thread;
    assert(!pthread_create(&thread, NULL, work, argument));
    return thread;
}

static void large_blocks_are_reused(void) {
    for (size_t round = 0; round < 20; round++) {
        char *block = calloc(40 + round / 2, MIB);
        assert(!block[0] && !block[30 * MIB]);
        free(memset(block, 1, (40 + round / 2) * MIB));
    }
    assert(status("VmHWM:") < 64 * MIB && page_faults() < 40000);
}

static void idle_after_freeing(void) {
    free(memset(malloc(300 * MIB), 1, 300 * MIB));
    assert(resident() < 64 * MIB);
    free_chain(chain(1000, 300000));
    assert(resident() < 128 * MIB);
}

static void buffers_barely_used(void) {
    for (int count = 0; count < 1000; count++) memset(malloc(MIB), 1, 4096), memset(malloc(60000), 1, 100);
    assert(resident() < 32 * MIB && malloc_usable_size(malloc(33000)) == 40 << 10);
}

static sem_t built;
static void *build_and_sleep(void *first) {
    *(void **)first = chain(200, 32 * MIB / 200);
    sem_post(&built);
    pause();
    return NULL;
}

static void workers_build_and_sleep(void) {
    void *chains[4];
    for (int worker = 0; worker < 4; worker++) start(build_and_sleep, &chains[worker]), sem_wait(&built);
    assert(resident() > 128 * MIB);
    for (int worker = 0; worker < 4; worker++) free_chain(chains[worker]);
}

static void sleeping_pool(void) {
    workers_build_and_sleep();
    use_lightly_until_below(16 * MIB);
}

static void trim_and_statistics(void) {
    workers_build_and_sleep();
    assert(malloc_trim(0) == 1 && resident() < 16 * MIB);
    struct mallinfo2 before = mallinfo2();
    void *small = chain(64, 1000), *huge = malloc(10 * MIB);
    struct mallinfo2 after = mallinfo2();
    assert(after.uordblks - before.uordblks == 64000 && after.hblks == before.hblks + 1 && after.hblkhd > 10 * MIB);
    free_chain(small), free(huge);
    assert(mallinfo2().uordblks == before.uordblks && mallopt(M_ARENA_MAX, 2) == 1);
}

/* The kernel must not make huge pages again of what was given back. */
static void purged_memory_forbids_huge_pages(void) {
    void **first = chain(1000, 40000), **kept = malloc(1000);
    free_chain(first);
    malloc_trim(0);
    char line[256];
    size_t low, high;
    int is_ours = 0;
    for (FILE *maps = fopen("/proc/self/smaps", "r"); fgets(line, sizeof line, maps);) {
        if (sscanf(line, "%zx-%zx ", &low, &high) == 2) is_ours = low <= (size_t)kept && (size_t)kept < high;
        if (is_ours && !strncmp(line, "VmFlags:", 8)) assert(!strstr(line, " hg"));
    }
}

static void *churn_mappings(void *unused) {
    for (;;) free(malloc(5 * MIB)), free_chain(chain(3000, 100)), malloc_trim(0);
    return unused;
}

/* Many of these forks copy the pool or a heap while another thread is changing it. */
static void forks_amid_changes(void) {
    start(churn_mappings, NULL), start(churn_mappings, NULL);
    for (int round = 0, code; round < 300; round++) {
        void *own = chain(3000, 100);
        if (fork() == 0) {
            alarm(60);
            pthread_join(start(free_chain, chain(5 * MIB, 1)), NULL);
            free_chain(own);
            malloc_trim(0);
            _exit(mallinfo2().arena > 1024 * MIB);
        }
        assert(wait(&code) > 0 && code == 0);
        free_chain(own);
    }
    _exit(0);
}

static void *free_twice(void *block) {
    free(malloc(1));
    free(block), free(block);
    return NULL;
}

static void make_mistake(const char *name, size_t size) {
    static char outside[64];
    char local[64], *block = malloc(size);
    if (!strcmp(name, "twice")) free_twice(block);
    if (!strcmp(name, "twice-elsewhere")) pthread_join(start(free_twice, block), NULL);
    if (!strcmp(name, "stack")) free(local);
    if (!strcmp(name, "static")) free(outside);
    if (!strcmp(name, "interior")) free(block + 16);
    if (!strcmp(name, "middle")) free(block + size / 2);
}

/* Prints the slowest call of those that tend the heaps of 2,000 finished threads. It is a benchmark. */
static pthread_barrier_t all_alive;
static void *brief_life(void *unused) {
    free_chain(chain(100, 300));
    pthread_barrier_wait(&all_alive);
    return unused;
}

static void slowest_call_after_many_threads(void) {
    static pthread_t threads[2000];
    pthread_barrier_init(&all_alive, NULL, 2000);
    for (int thread = 0; thread < 2000; thread++) threads[thread] = start(brief_life, NULL);
    for (int thread = 0; thread < 2000; thread++) pthread_join(threads[thread], NULL);
    long slowest = 0;
    for (int call = 0; call < 20000; call++, usleep(20)) {
        struct timespec before, after;
        clock_gettime(CLOCK_THREAD_CPUTIME_ID, &before);
        free(malloc(40));
        clock_gettime(CLOCK_THREAD_CPUTIME_ID, &after);
        long nanoseconds = (after.tv_sec - before.tv_sec) * 1000000000 + after.tv_nsec - before.tv_nsec;
        if (nanoseconds > slowest) slowest = nanoseconds;
    }
    printf("the slowest call took %ld us, and %zu MiB are resident\n", slowest / 1000, resident() / MIB);
}

int main(int count, char **words) {
    struct { const char *name; void (*run)(void); } habits[] = {
        {"large", large_blocks_are_reused}, {"idle", idle_after_freeing},   {"sparse", buffers_barely_used},
        {"pool", sleeping_pool},            {"trim", trim_and_statistics},  {"purged", purged_memory_forbids_huge_pages},
        {"forks", forks_amid_changes},      {"orphans", slowest_call_after_many_threads},
    };
    sem_init(&built, 0, 0);
    if (count == 3) return make_mistake(words[1], atol(words[2])), 0;
    for (size_t which = 0; count == 2 && which < sizeof habits / sizeof *habits; which++)
        if (!strcmp(words[1], habits[which].name)) return habits[which].run(), 0;
    return 2;
}
