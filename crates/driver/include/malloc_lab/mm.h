/* What a malloc-lab solution defines. It is used where the solution's folder has no mm.h. */
#include <stdbool.h>
#include <stdio.h>

#ifdef MM_INIT_RETURNS_BOOL
bool mm_init(void);
#else
int mm_init(void);
#endif
void *mm_malloc(size_t size);
void mm_free(void *block);
void *mm_realloc(void *block, size_t size);

/* Many solutions begin by naming their authors in one of these. */
typedef struct {
    char *teamname, *name1, *id1, *name2, *id2;
} team_t;
