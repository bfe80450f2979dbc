// A malloc that fails must set errno to ENOMEM.
#include "common.h"

int main(void) {
    free(malloc(100));
    errno = 0;
    CHECK(!malloc(SIZE_MAX / 2 + 1), "malloc returned half of the address space");
    CHECK(errno == ENOMEM, "malloc failed with errno %d", errno);
}
