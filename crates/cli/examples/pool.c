/* A first-fit heap on a caller's pool, behind heapquake_pool.h:
 *
 *     heapquake check -a crates/cli/examples/pool.c
 *     heapquake run -a crates/cli/examples/pool.c -a tlsf
 */
#include <stdint.h>

#include "heapquake_pool.h"

/* Each block begins with its size, header included. A free block also links to the next, by address. */
typedef struct Block {
    size_t size;
    struct Block *next;
} Block;

enum { HEADER = sizeof(size_t) };

/* The heap is the head of its list, and lies at the start of the pool. */
void *heapquake_pool_create(void *start, size_t size) {
    size_t lead = -(uintptr_t)start % 8;
    if (size < lead + 2 * sizeof(Block)) return NULL;
    Block *head = (Block *)((char *)start + lead);
    head[0] = (Block){0, &head[1]};
    head[1] = (Block){(size - lead - sizeof(Block)) / 8 * 8, NULL};
    return head;
}

void *heapquake_pool_malloc(void *heap, size_t size) {
    if (size > SIZE_MAX / 2) return NULL;
    size = size < 8 ? sizeof(Block) : (size + HEADER + 7) / 8 * 8;
    for (Block *before = heap, *block; (block = before->next); before = block) {
        if (block->size < size) continue;
        if (block->size < size + sizeof(Block)) {
            before->next = block->next;
        } else {
            block->size -= size;
            block = (Block *)((char *)block + block->size);
            block->size = size;
        }
        return (char *)block + HEADER;
    }
    return NULL;
}

static void join_with_next(Block *block) {
    if ((char *)block + block->size == (char *)block->next) *block = (Block){block->size + block->next->size, block->next->next};
}

void heapquake_pool_free(void *heap, void *payload) {
    Block *block = (Block *)((char *)payload - HEADER), *before = heap;
    while (before->next && before->next < block) before = before->next;
    block->next = before->next;
    before->next = block;
    join_with_next(block);
    join_with_next(before);
}
