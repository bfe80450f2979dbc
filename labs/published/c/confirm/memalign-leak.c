// Blocks aligned to 4 MiB are allocated and freed at once. Memory must level off.
#include "common.h"

enum { ROUNDS = 500 };

int main(void) {
    long before = 0;
    for (int i = 0; i < 2 * ROUNDS; i++) {
        if (i == ROUNDS) before = mapped();
        free(memalign(4 * MiB, 100));
    }
    long each = (mapped() - before) / ROUNDS;
    CHECK(each < (long)MiB, "each block leaves %ld bytes mapped", each);
}
