/* small-churn on one thread with no harness: it prints the millions of calls a second. */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { LIVE = 2000, CYCLE = 1 << 17, ROUNDS = 8 };

static struct { unsigned slot, size; } plan[CYCLE];
static char *volatile blocks[LIVE];

static double seconds_for_rounds(void) {
    struct timespec start, end;
    clock_gettime(CLOCK_MONOTONIC, &start);
    for (int round = 0; round < ROUNDS; round++) {
        for (int step = 0; step < CYCLE; step++) {
            free(blocks[plan[step].slot]);
            *(blocks[plan[step].slot] = malloc(plan[step].size)) = 1;
        }
    }
    clock_gettime(CLOCK_MONOTONIC, &end);
    return end.tv_sec - start.tv_sec + (end.tv_nsec - start.tv_nsec) / 1e9;
}

int main(void) {
    for (int step = 0; step < CYCLE; step++) plan[step].slot = random() % LIVE, plan[step].size = 8 + random() % 121;
    seconds_for_rounds();
    printf("%f\n", 2.0 * ROUNDS * CYCLE / seconds_for_rounds() / 1e6);
}
