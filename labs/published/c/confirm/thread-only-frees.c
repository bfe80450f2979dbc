// The only call that a thread makes is to free a big block of another thread.
#include "common.h"

static void *body(void *block) {
    free(block);
    return NULL;
}

int main(void) {
    for (size_t size = MiB; size <= 128 * MiB; size *= 2) join(start(body, malloc(size)));
}
