/* The memory that a malloc-lab solution grows into. It is used where the solution's folder has no memlib.h. */
#include <stdint.h>
#include <unistd.h>

/* Returns the old end of the heap, or (void *)-1 if the heap cannot grow by so much. */
void *mem_sbrk(intptr_t increment);
/* The heap's first byte, and its last. */
void *mem_heap_lo(void);
void *mem_heap_hi(void);
size_t mem_heapsize(void);
size_t mem_pagesize(void);
void *mem_memcpy(void *to, const void *from, size_t size);
void *mem_memset(void *to, int byte, size_t size);
