// A thread may make its first call of malloc in the third of the four rounds of key destructors, and
// later threads must still work.
#include "common.h"

static pthread_key_t key;

static void *allocate(void *unused) {
    free(malloc(16));
    return unused;
}

static void destructor(void *round) {
    if ((uintptr_t)round == 3)
        allocate(NULL);
    else
        pthread_setspecific(key, (char *)round + 1);
}

static void *set_the_key(void *unused) {
    pthread_setspecific(key, (void *)1);
    return unused;
}

static void *allocate_and_start_another(void *unused) {
    allocate(NULL);
    return join(start(allocate, NULL));
}

int main(void) {
    allocate(NULL);
    pthread_key_create(&key, destructor);
    join(start(set_the_key, NULL));
    // The first of these two gets the dead thread's stack, and with it that thread's record in the allocator.
    join(start(allocate_and_start_another, NULL));
}
