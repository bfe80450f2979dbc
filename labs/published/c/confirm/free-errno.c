// POSIX.1-2024 has free keep errno, also when it waits for another thread.
#include "common.h"

static void *churn(void *unused) {
    void *blocks[1000];
    for (time_t end = time(NULL) + 10; time(NULL) < end;) {
        for (int i = 0; i < 1000; i++) blocks[i] = malloc(2000);
        for (int i = 0; i < 1000; i++) {
            errno = 0;
            free(blocks[i]);
            CHECK(errno == 0, "free set errno to %d", errno);
        }
    }
    return unused;
}

int main(void) {
    for (int i = 0; i < 3; i++) start(churn, NULL);
    churn(NULL);
    _exit(0);
}
