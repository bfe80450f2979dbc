// Each lock that is held while the heap grows must be free in a forked child, as it is with glibc.
#include "common.h"
#include <sys/wait.h>

static void *grow(void *unused) {
    for (int i = 0; i < 200; i++) malloc(20 * MiB);
    return unused;
}

// A heap grows most when it is new, so each try has a process of its own.
static void try_once(void) {
    start(grow, NULL);
    start(grow, NULL);
    for (int i = 0; i < 4; i++)
        if (fork() == 0) {
            alarm(10);
            grow(NULL);
            _exit(0);
        }
    for (int status; wait(&status) > 0;) CHECK(status == 0, "a child hangs or crashes, with status %d", status);
    _exit(0);
}

int main(void) {
    for (time_t end = time(NULL) + 20; time(NULL) < end;) {
        int status;
        if (fork() == 0) try_once();
        wait(&status);
        if (status != 0) return 1;
    }
}
