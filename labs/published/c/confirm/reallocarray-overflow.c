// reallocarray must refuse a product that overflows, and say so in errno.
#include "common.h"

int main(void) {
    void *block = malloc(100);
    errno = 0;
    block = reallocarray(block, SIZE_MAX / 16 + 2, 16);
    CHECK(!block, "reallocarray returned a block of %zu bytes", malloc_usable_size(block));
    CHECK(errno == ENOMEM, "reallocarray failed with errno %d", errno);
}
