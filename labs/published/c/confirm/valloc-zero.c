// For a size of zero, valloc may return null or a block, but a block must start a page.
#include "common.h"

int main(void) {
    for (int i = 0; i < 8; i++) {
        void *block = valloc(0);
        CHECK((uintptr_t)block % getpagesize() == 0, "valloc(0) returned %p", block);
    }
}
