// Threads start on stacks that already exist while mmap fails. Their calls may return null, but must not crash.
#include "common.h"

enum { THREADS = 40 };
static char stacks[THREADS][256 * KiB] __attribute__((aligned(4096)));
static pthread_mutex_t hold = PTHREAD_MUTEX_INITIALIZER;

static void *body(void *unused) {
    free(malloc(100));
    pthread_mutex_lock(&hold);
    pthread_mutex_unlock(&hold);
    return unused;
}

int main(void) {
    pthread_t threads[THREADS];
    pthread_attr_t attributes;
    int started = 0;
    pthread_attr_init(&attributes);
    join(start(body, NULL));
    pthread_mutex_lock(&hold);
    limit_address_space(0);
    for (; started < THREADS; started++) {
        pthread_attr_setstack(&attributes, stacks[started], sizeof stacks[0]);
        if (pthread_create(&threads[started], &attributes, body, NULL)) break;
    }
    // The threads stay alive until all have had time to make their call.
    usleep(200000);
    limit_address_space(RLIM_INFINITY);
    pthread_mutex_unlock(&hold);
    while (started--) join(threads[started]);
}
