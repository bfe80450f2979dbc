// malloc_usable_size takes any live block, also an aligned one of zero bytes.
#include "common.h"

int main(void) {
    for (size_t alignment = 16; alignment <= 2 * MiB; alignment *= 2)
        for (int i = 0; i < 100; i++) {
            void *block = NULL;
            if (posix_memalign(&block, alignment, 0) == 0) malloc_usable_size(block);
        }
}
