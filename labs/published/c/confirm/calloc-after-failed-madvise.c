// madvise cannot discard locked pages. calloc must return zeros even when it reuses such pages.
#include "common.h"
#include <sys/mman.h>

int main(void) {
    size_t size = 2 * MiB;
    for (int round = 0; round < 8; round++) {
        char *block = calloc(1, size);
        for (size_t i = 0; i < size; i++) CHECK(!block[i], "byte %zu from calloc is not zero", i);
        memset(block, 1, size);
        if (round == 0) NEED(mlock(block, 4 * KiB) == 0, "cannot lock a page");
        free(block);
    }
}
