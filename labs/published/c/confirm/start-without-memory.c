// The process starts under one limit on its address space after another. It may fail, but not by a wild access.
#include <sys/wait.h>

#include "common.h"

int main(int count, char **arguments) {
    if (count > 1) return malloc(16) == NULL;
    for (rlim_t limit = mapped(); limit > 4 * MiB; limit -= limit > 24 * MiB ? MiB : 4 * KiB) {
        if (fork() == 0) {
            close(2);
            limit_address_space(limit);
            execl("/proc/self/exe", arguments[0], "child", NULL);
            _exit(1);
        }
        int status;
        wait(&status);
        // Below this the loader itself gives up.
        if (WIFEXITED(status) && WEXITSTATUS(status) == 127) break;
        CHECK(!WIFSIGNALED(status) || WTERMSIG(status) != SIGSEGV, "it dies of SIGSEGV with %zu KiB", (size_t)limit / KiB);
    }
}
