// A realloc that fails must set errno to ENOMEM.
#include "common.h"

int main(void) {
    void *block = malloc(16);
    errno = 0;
    CHECK(!realloc(block, SIZE_MAX), "realloc returned the whole address space");
    CHECK(errno == ENOMEM, "realloc failed with errno %d", errno);
}
