/* A C program that chooses its own SIZE. */
#define SIZE 1000
#include <stdio.h>

#include "myHeap.h"

myHeap_t **memoryP;
static long region[SIZE / sizeof(long)];

int main(void) {
    memoryP = (myHeap_t **)region;
    initMyHeap();
    printf("%d", (*memoryP)->size);
    printf(" %d", myMalloc(-1) == NULL && myMalloc(985) == NULL);
    printf(" %d", myMalloc(984) != NULL);
    printf(" %d\n", *memoryP == NULL);
    return 0;
}
