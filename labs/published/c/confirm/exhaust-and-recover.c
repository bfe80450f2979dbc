// mmap fails while the allocator uses up what it holds. malloc must then return null, and must recover afterwards.
#include "common.h"

int main(void) {
    static const size_t sizes[] = {64 * MiB, 3 * MiB, 200 * KiB};
    free(malloc(100));
    limit_address_space(0);
    for (int i = 0; i < 3; i++)
        for (char *block; (block = malloc(sizes[i]));) *block = 1;
    limit_address_space(RLIM_INFINITY);
    for (int i = 0; i < 3; i++) {
        char *block = malloc(sizes[i]);
        CHECK(block, "malloc(%zu) still fails after memory has come back", sizes[i]);
        memset(block, 1, sizes[i]);
    }
}
