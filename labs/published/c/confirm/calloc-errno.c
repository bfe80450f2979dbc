// A calloc whose product overflows must set errno to ENOMEM.
#include "common.h"

int main(void) {
    errno = 0;
    CHECK(!calloc(2, SIZE_MAX / 2 + 1), "calloc returned a block for a product that overflows");
    CHECK(errno == ENOMEM, "calloc failed with errno %d", errno);
}
