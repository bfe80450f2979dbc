// A malloc that only passes its calls on to another library.
#include <stddef.h>

void *inner_malloc(size_t size);
void *inner_calloc(size_t count, size_t size);
void *inner_realloc(void *block, size_t size);
void inner_free(void *block);

void *malloc(size_t size) { return inner_malloc(size); }
void *calloc(size_t count, size_t size) { return inner_calloc(count, size); }
void *realloc(void *block, size_t size) { return inner_realloc(block, size); }
void free(void *block) { inner_free(block); }
