// A child that is forked while other threads allocate must be able to allocate, as it can with glibc.
#include "common.h"
#include <sys/wait.h>

static void *churn(void *unused) {
    void *blocks[200];
    for (int i = 0; i < 200; i++) blocks[i] = malloc((size_t)24 << i % 17);
    for (int i = 0; i < 200; i++) free(blocks[i]);
    return unused;
}

// A thread's start and exit take locks that other calls do not.
static void *start_threads(void *unused) {
    for (;;) join(start(churn, NULL));
}

int main(void) {
    for (int i = 0; i < 3; i++) start(start_threads, NULL);
    for (time_t end = time(NULL) + 30; time(NULL) < end;) {
        int status;
        if (fork() == 0) {
            alarm(10);
            churn(NULL);
            join(start(churn, NULL));
            _exit(0);
        }
        wait(&status);
        CHECK(status == 0, "a child hangs or crashes, with status %d", status);
    }
    _exit(0);
}
