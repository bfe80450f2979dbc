// free must work when the system has no more memory to give.
#include "common.h"

int main(void) {
    void **last = NULL;
    for (int i = 0; i < 2000; i++) {
        void **block = malloc(16);
        *block = last;
        last = block;
    }
    limit_address_space(mapped());
    // This uses up what the allocator still holds, for every size.
    for (size_t size = MiB; size > 0; size /= 2)
        while (malloc(size)) {}
    alarm(5);
    while (last) {
        void **next = *last;
        free(last);
        last = next;
    }
}
