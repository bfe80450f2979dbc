// conda-forge builds mimalloc without the standard names, which the programs in confirm/ call.
#include <mimalloc.h>

void *malloc(size_t size) { return mi_malloc(size); }
void *calloc(size_t count, size_t size) { return mi_calloc(count, size); }
void *realloc(void *block, size_t size) { return mi_realloc(block, size); }
void free(void *block) { mi_free(block); }
