/* What the C test programs share. */
#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define MIB ((size_t)1 << 20)

static size_t statm(const char *column) {
    size_t pages = 0;
    FILE *file = fopen("/proc/self/statm", "r");
    assert(fscanf(file, column, &pages) == 1);
    fclose(file);
    return pages * getpagesize();
}

static size_t resident(void) { return statm("%*u %zu"); }

static void **chain(size_t size, size_t count) {
    void **first = NULL;
    for (void **block; count-- && (block = malloc(size)); first = block) *(void **)memset(block, 1, size) = first;
    return first;
}

static void *free_chain(void *first) {
    for (void *next; first; first = next) next = *(void **)first, free(first);
    return NULL;
}

/* Returns the seconds of light use that it took. */
static double use_lightly_until_below(size_t bytes) {
    int rounds = 0;
    for (; rounds % 100 || resident() >= bytes; rounds++) {
        assert(rounds < 60000);
        free(malloc(40));
        usleep(1000);
    }
    return rounds / 1000.0;
}
