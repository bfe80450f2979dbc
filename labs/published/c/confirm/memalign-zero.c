// For a size of zero, memalign may return null or a block, but a block must be aligned.
#include "common.h"

int main(void) {
    for (size_t alignment = 32; alignment <= 4 * KiB; alignment *= 2)
        for (int i = 0; i < 8; i++) {
            void *block = memalign(alignment, 0);
            CHECK((uintptr_t)block % alignment == 0, "memalign(%zu, 0) returned %p", alignment, block);
        }
}
