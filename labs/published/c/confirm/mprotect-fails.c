// The data limit makes mprotect refuse to make pages writable. A block that malloc returns must be writable.
#include "common.h"

static void *body(void *unused) {
    free(malloc(100));
    // Linux treats a limit of zero as a special case, so the limit is one page.
    NEED(setrlimit(RLIMIT_DATA, &(struct rlimit){4 * KiB, RLIM_INFINITY}) == 0, "cannot limit the data size");
    for (size_t size = 100; size < 16 * MiB; size += size / 4) {
        char *block = malloc(size);
        if (block) memset(block, 1, size);
    }
    return unused;
}

int main(void) {
    free(malloc(100));
    join(start(body, NULL));
}
