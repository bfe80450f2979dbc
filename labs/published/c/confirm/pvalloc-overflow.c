// pvalloc must refuse a size that overflows when it is rounded up to whole pages.
#include "common.h"

int main(void) {
    void *block = pvalloc(SIZE_MAX - 100);
    CHECK(!block, "pvalloc(SIZE_MAX - 100) returned a block of %zu bytes", malloc_usable_size(block));
}
