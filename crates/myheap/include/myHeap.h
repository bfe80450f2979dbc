/* A heap in shared memory. Link with libmyheap.a.
 *
 * Define memoryP, point it at SIZE bytes (8-aligned) that every process maps at the same address,
 * and call initMyHeap once. The other calls are safe from several processes at once. While none is
 * in progress, *memoryP is the first free cell, and the list can be walked. */
#ifndef MYHEAP_H
#define MYHEAP_H

#ifndef SIZE
#define SIZE 16384
#endif

#ifdef __cplusplus
extern "C" {
#endif

typedef struct myHeap {
    int size; /* the bytes after this header */
    struct myHeap *next;
    struct myHeap *prev;
} myHeap_t;

extern myHeap_t **memoryP;

void initMyHeapOfSize(long size);

/* Makes the region one free cell. It may be called again, to start over. It is inline because only
 * the program knows its SIZE. */
static __inline__ void initMyHeap(void) { initMyHeapOfSize(SIZE); }

/* Returns null for a negative size, or when no single cell is large enough. */
void *myMalloc(int size);

/* Does not merge. Null is ignored. */
void myFree(void *block);

/* Joins the cells that touch. */
void mergeFL(void);

#ifdef __cplusplus
}
#endif

#endif
