// A thread makes its first call while mmap fails. The call may return null, and the next one must succeed.
#include "common.h"

static void *body(void *unused) {
    limit_address_space(0);
    free(malloc(100));
    limit_address_space(RLIM_INFINITY);
    void *block = malloc(100);
    CHECK(block, "malloc still fails after memory has come back");
    free(block);
    return unused;
}

int main(void) {
    free(malloc(100));
    join(start(body, NULL));
}
