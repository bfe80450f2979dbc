/* A malloc-lab solution: an implicit list with boundary tags, and first fit. */
#include <string.h>

#include "memlib.h"
#include "mm.h"

team_t team = {"team", "name", "id", "", ""};

/* A tag has a block's size, with the lowest bit set if the block is used. */
#define TAG(at) (*(unsigned *)(at))
#define SIZE(at) (TAG(at) & ~7u)
#define IS_USED(at) (TAG(at) & 1)

static char *first;

static void mark(char *block, unsigned size, int is_used) { TAG(block - 4) = TAG(block + size - 8) = size | is_used; }

int mm_init(void) {
    char *start = mem_sbrk(8);
    if (start == (void *)-1) return -1;
    TAG(start) = TAG(start + 4) = 1;
    first = start + 8;
    return 0;
}

void *mm_malloc(size_t size) {
    unsigned needed = (size + 15) & ~7u;
    char *block = first;
    while (SIZE(block - 4) && (IS_USED(block - 4) || SIZE(block - 4) < needed)) block += SIZE(block - 4);
    unsigned found = SIZE(block - 4);
    if (!found) {
        if (mem_sbrk(found = needed) == (void *)-1) return NULL;
        TAG(block + needed - 4) = 1;
    }
    if (found - needed < 16) needed = found;
    else mark(block + needed, found - needed, 0);
    mark(block, needed, 1);
    return block;
}

void mm_free(void *payload) {
    char *block = payload;
    unsigned size = SIZE(block - 4);
    if (!IS_USED(block + size - 4)) size += SIZE(block + size - 4);
    if (!IS_USED(block - 8)) {
        size += SIZE(block - 8);
        block -= SIZE(block - 8);
    }
    mark(block, size, 0);
}

void *mm_realloc(void *old, size_t size) {
    size_t kept = SIZE((char *)old - 4) - 8;
    void *moved = mm_malloc(size);
    if (!moved) return NULL;
    memcpy(moved, old, kept < size ? kept : size);
    mm_free(old);
    return moved;
}
