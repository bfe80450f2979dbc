// memalign must honour every power of two up to 64 MiB, and the block must be whole.
#include "common.h"

int main(void) {
    for (size_t alignment = 16; alignment <= 64 * MiB; alignment *= 2) {
        char *block = memalign(alignment, 5000);
        CHECK(block && (uintptr_t)block % alignment == 0, "memalign(%zu, 5000) returned %p", alignment, block);
        memset(block, 1, 5000);
        size_t usable = malloc_usable_size(block);
        CHECK(usable >= 5000, "memalign(%zu, 5000) has %zu usable bytes", alignment, usable);
        free(block);
    }
}
