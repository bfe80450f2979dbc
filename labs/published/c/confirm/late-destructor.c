// Each thread allocates and frees a block in a key destructor that runs after the allocator's own.
// Memory must level off.
#include "common.h"

enum { THREADS = 1000 };
static pthread_key_t key;

static void destructor(void *unused) { free(malloc(100)); }

static void *body(void *unused) {
    free(malloc(100));
    pthread_setspecific(key, &key);
    return unused;
}

int main(void) {
    // The allocator creates its key first, so its destructor runs first.
    free(malloc(100));
    pthread_key_create(&key, destructor);
    for (int i = 0; i < 100; i++) join(start(body, NULL));
    long before = resident();
    for (int i = 0; i < THREADS; i++) join(start(body, NULL));
    long each = (resident() - before) / THREADS;
    CHECK(each < 2048, "each thread leaves %ld bytes resident", each);
}
