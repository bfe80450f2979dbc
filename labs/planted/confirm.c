// Direct tests of the planted bugs. They use nothing of Heapquake. confirm.sh builds and runs them.
//
//     confirm                 lists the tests, each with the flag that its library needs
//     confirm LIBRARY TEST    runs one; status 1 or a signal is a failure, and 2 means it could not run

#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <malloc.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

// Each part may use helpers from those before it.
#include "confirm/harness.h"
#include "confirm/system.h"
#include "confirm/thread_life.h"
#include "confirm/foreign.h"
#include "confirm/scale.h"
#include "confirm/leak.h"
#include "confirm/interface.h"
#include "confirm/race.h"
#include "confirm/soundness.h"

#define HANG_SECONDS 15

int main(int argc, char **argv) {
    for (size_t i = 0; i < test_count; i++) {
        if (argc == 1) printf("%s %s\n", tests[i].name, tests[i].holds_threads ? "-DCONFIRM" : "-UCONFIRM");
        if (argc != 3 || strcmp(argv[2], tests[i].name) != 0) continue;
        alarm(HANG_SECONDS);
        load(argv[1]);
        tests[i].run();
        return PASSED;
    }
    if (argc == 1) return PASSED;
    fprintf(stderr, "usage: confirm [LIBRARY TEST]\n");
    return BROKEN;
}
