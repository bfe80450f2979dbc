/* A program whose many threads sleep often, and spend a known share of their processor time in malloc: a third.
 * With -DLIBRARY it is the allocator that takes that time. */
#include <pthread.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

static long cpu_nanos(void) {
    struct timespec time;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return time.tv_sec * 1000000000 + time.tv_nsec;
}

static void work(long nanos) {
    for (long end = cpu_nanos() + nanos; cpu_nanos() < end;) {}
}

#ifdef LIBRARY
void *__libc_malloc(size_t);
void *malloc(size_t size) {
    if (size == 7777) work(50000);
    return __libc_malloc(size);
}
#else
static void *serve(void *unused) {
    for (int request = 0; request < 100; request++) {
        free(malloc(7777));
        work(100000);
        usleep(300);
    }
    return unused;
}

int main(void) {
    pthread_t threads[12];
    for (int index = 0; index < 12; index++) pthread_create(&threads[index], NULL, serve, NULL);
    for (int index = 0; index < 12; index++) pthread_join(threads[index], NULL);
}
#endif
