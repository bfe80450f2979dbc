/* A malloc that holds its lock across fork as the textbook says. */
#include <pthread.h>
#include <stddef.h>

void *__libc_malloc(size_t size), *__libc_calloc(size_t count, size_t size), *__libc_realloc(void *block, size_t size);
void __libc_free(void *block);

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static void lock(void) { pthread_mutex_lock(&mutex); }
static void unlock(void) { pthread_mutex_unlock(&mutex); }
__attribute__((constructor)) static void start(void) { pthread_atfork(lock, unlock, unlock); }

void *malloc(size_t size) {
    /* Only one range of sizes takes the lock, so that each shape is tested alone. */
    if (size >= LEAST && size <= MOST) lock(), unlock();
    return __libc_malloc(size);
}

void *calloc(size_t count, size_t size) { return __libc_calloc(count, size); }
void *realloc(void *block, size_t size) { return __libc_realloc(block, size); }
void free(void *block) { __libc_free(block); }
