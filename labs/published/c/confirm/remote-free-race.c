// One thread frees the last but one live block of a span while its owner frees the last one and allocates anew.
// The processor's trap flag halts the first thread after 1, 2, 3 and more instructions, so every window is tried.
#include "common.h"
#include <semaphore.h>
#include <signal.h>
#include <time.h>

#ifdef __x86_64__
enum { BLOCKS = 64, SIZE = 20000, OTHER_SIZE = 30000 };
static sem_t halted, resume;
static volatile int steps_left;

static void step(int signal, siginfo_t *info, void *context) {
    if (--steps_left) return;
    ((ucontext_t *)context)->uc_mcontext.gregs[REG_EFL] &= ~0x100;
    sem_post(&halted);
    // The owner may rightly wait for this thread, so the halt has a time limit.
    struct timespec until;
    clock_gettime(CLOCK_REALTIME, &until);
    until.tv_nsec += 30000000;
    until.tv_sec += until.tv_nsec / 1000000000;
    until.tv_nsec %= 1000000000;
    sem_timedwait(&resume, &until);
}

static void *remote(void *argument) {
    void **blocks = argument;
    free(blocks[0]);
    __asm__ volatile("pushfq; orq $0x100, (%%rsp); popfq" ::: "memory", "cc");
    free(blocks[1]);
    while (steps_left) continue;
    return NULL;
}

static void round_with_halt_after(int steps) {
    char *old[6], *new[BLOCKS];
    for (int i = 0; i < 6; i++) old[i] = malloc(SIZE);
    sem_init(&resume, 0, 0);
    steps_left = steps;
    pthread_t thread = start(remote, old);
    sem_wait(&halted);
    // In rpmalloc these frees empty two spans of three blocks, and the first is reused for two larger blocks.
    for (int i = 2; i < 6; i++) free(old[i]);
    for (int i = 0; i < BLOCKS / 2; i++) new[i] = memset(malloc(OTHER_SIZE), i, OTHER_SIZE);
    sem_post(&resume);
    join(thread);

    for (int i = 0; i < BLOCKS / 2; i += 2) free(new[i]);
    for (int i = 0; i < BLOCKS; i++)
        if (i % 2 == 0 || i >= BLOCKS / 2) new[i] = memset(malloc(OTHER_SIZE), i, OTHER_SIZE);
    for (int i = 0; i < BLOCKS; i++)
        for (int j = 0; j < OTHER_SIZE; j++)
            CHECK(new[i][j] == i, "a live block was overwritten after a halt at instruction %d", steps);
    // The blocks stay allocated, so that the next round finds no spare span.
}

int main(int argc, char **argv) {
    sem_init(&halted, 0, 0);
    sigaction(SIGTRAP, &(struct sigaction){.sa_sigaction = step, .sa_flags = SA_SIGINFO}, NULL);
    free(malloc(100));
    // An argument picks a single halting point.
    int first = argc > 1 ? atoi(argv[1]) : 1, last = argc > 1 ? first : 80;
    for (int steps = first; steps <= last; steps++) round_with_halt_after(steps);
}
#else
int main(void) { NEED(0, "this program needs x86-64"); }
#endif
