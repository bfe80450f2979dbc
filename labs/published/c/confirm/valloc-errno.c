// A valloc that fails must set errno to ENOMEM.
#include "common.h"

int main(void) {
    errno = 0;
    CHECK(!valloc(SIZE_MAX), "valloc returned the whole address space");
    CHECK(errno == ENOMEM, "valloc failed with errno %d", errno);
}
