// A library's fork handler takes its own lock, under which another thread allocates. fork must return.
#include "common.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static void lock(void) { pthread_mutex_lock(&mutex); }
static void unlock(void) { pthread_mutex_unlock(&mutex); }

// A linked library's constructor runs before that of a preloaded one, and so does this.
static void register_handlers(void) { pthread_atfork(lock, unlock, unlock); }
__attribute__((section(".preinit_array"), used)) static void (*const early)(void) = register_handlers;

static void *allocate_under_the_lock(void *unused) {
    lock();
    usleep(600000);
    free(malloc(8 * MiB));
    unlock();
    return unused;
}

int main(void) {
    alarm(5);
    start(allocate_under_the_lock, NULL);
    usleep(300000);
    fork();
    _exit(0);
}
