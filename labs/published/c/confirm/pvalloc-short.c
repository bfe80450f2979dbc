// pvalloc must round the size up to whole pages.
#include "common.h"

int main(void) {
    for (int i = 0; i < 8; i++) {
        size_t usable = malloc_usable_size(pvalloc(1));
        CHECK(usable >= (size_t)getpagesize(), "pvalloc(1) has %zu usable bytes", usable);
    }
}
