// malloc_usable_size must return zero for a null pointer.
#include "common.h"

int main(void) { CHECK(malloc_usable_size(NULL) == 0, "a null pointer has a size"); }
