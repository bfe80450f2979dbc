// A memalign that fails must set errno to ENOMEM.
#include "common.h"

int main(void) {
    errno = 0;
    CHECK(!memalign(64, SIZE_MAX), "memalign returned the whole address space");
    CHECK(errno == ENOMEM, "memalign failed with errno %d", errno);
}
