/* Makes known calls, each with a size that nothing else uses. Its argument picks an ending. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <malloc.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

static void *first(void *from_main) {
    free(from_main);
    void *aligned;
    if (posix_memalign(&aligned, 64, 7003)) abort();
    free(aligned_alloc(128, 7004));
    free(memalign(256, 7005));
    free(valloc(7006));
    return aligned;
}

static void *second(void *from_first) {
    void *grown = reallocarray(realloc(from_first, 7007), 2, 3504);
    if (realloc(grown, (size_t)1 << 60) || realloc(realloc(NULL, 7009), 0)) abort();
    return grown;
}

/* Each block is freed by whichever thread takes it out of the slot, so addresses race between threads. */
static void *slot;
static void *race(void *unused) {
    for (int turn = 0; turn < 20000; turn++) free(__atomic_exchange_n(&slot, realloc(malloc(7100), 7200 + turn % 2 * 99), __ATOMIC_ACQ_REL));
    return unused;
}

static void *in_thread(void *(*work)(void *), void *argument) {
    pthread_t thread;
    pthread_create(&thread, NULL, work, argument);
    pthread_join(thread, &argument);
    return argument;
}

/* The C library frees the text of an unknown error after the thread's destructors have run. */
static void *frees_late(void *unused) { return free(malloc(7300)), strerror(9999); }

/* The recorder's ring holds 262,144 calls. */
static void fill_the_ring(void) {
    for (int turn = 0; turn < 150000; turn++) free(malloc(7400));
}

int main(int count, char **words) {
    const char *ending = words[count - 1];
    if (!strcmp(ending, "race")) {
        pthread_t threads[4];
        for (int thread = 0; thread < 4; thread++) pthread_create(&threads[thread], NULL, race, NULL);
        for (int thread = 0; thread < 4; thread++) pthread_join(threads[thread], NULL);
        return 0;
    }
    if (!strcmp(ending, "late")) {
        for (int thread = 0; thread < 3; thread++) in_thread(frees_late, NULL);
        return 0;
    }
    if (!strcmp(ending, "hole")) {
        /* Draws a ticket and never fills its cell, like a call that a signal handler jumped out of. */
        ++*(unsigned long *)mmap(NULL, 8, PROT_READ | PROT_WRITE, MAP_SHARED, open(getenv("HEAPQUAKE_RING"), O_RDWR), 0);
        return fill_the_ring(), 0;
    }
    if (!strcmp(ending, "vfork")) {
        kill(getppid(), SIGSTOP);
        pid_t recorder = getppid();
        if (fork() == 0) usleep(300000), kill(recorder, SIGCONT), _exit(0);
        if (vfork() == 0) fill_the_ring(), _exit(0);
        return free(malloc(7500)), 0;
    }
    char *kept = calloc(2, 3501);
    strcpy(kept, "a secret");
    free(in_thread(second, in_thread(first, malloc(7001))));
    for (int execs = 0; execs < 2; execs++) {
        if (fork() == 0) {
            free(malloc(7666));
            if (execs) execl(words[0], words[0], "race", (char *)NULL);
            _exit(0);
        }
        wait(NULL);
    }
    free(malloc(7010));
    if (!strcmp(ending, "crash")) raise(SIGSEGV);
    if (!strcmp(ending, "kill")) raise(SIGKILL);
    return 7;
}
