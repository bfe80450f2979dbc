// Waves of 32 threads allocate one block each, free it and exit, the youngest first. Memory must level off.
#include "common.h"
#include <semaphore.h>

enum { THREADS = 32, WAVES = 60 };
static sem_t started, leave[THREADS];

static void *body(void *turn) {
    free(malloc(100));
    sem_post(&started);
    sem_wait(turn);
    return NULL;
}

static void waves(int count) {
    pthread_t threads[THREADS];
    while (count--) {
        for (int i = 0; i < THREADS; i++) {
            threads[i] = start(body, &leave[i]);
            sem_wait(&started);
        }
        for (int i = THREADS; i--;) {
            sem_post(&leave[i]);
            join(threads[i]);
        }
    }
}

int main(void) {
    sem_init(&started, 0, 0);
    for (int i = 0; i < THREADS; i++) sem_init(&leave[i], 0, 0);
    waves(20);
    long before = resident();
    waves(WAVES);
    long each = (resident() - before) / (THREADS * WAVES);
    CHECK(each < 1024, "each thread leaves %ld bytes resident", each);
}
