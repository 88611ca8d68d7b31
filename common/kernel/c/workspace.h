/* A thread's scratch memory, freed all at once. */
#pragma once

#include <stdlib.h>

#include "vector.h"

enum { MAX_BLOCKS = 64, CACHE_LINE = 64 };

typedef struct {
    void *blocks[MAX_BLOCKS];
    int count;
    bool failed; /* check it once, after the last request and before the first use */
} Workspace;

/* Zeroed room for rows × columns items. It ends where its block ends, so a sanitizer sees an overrun. */
static void *reserve(Workspace *space, Index rows, Index columns, size_t item) {
    size_t bytes;
    bool too_large = __builtin_mul_overflow(rows, columns * item, &bytes) || bytes > PTRDIFF_MAX;
    char *block = too_large || space->count == MAX_BLOCKS ? NULL : calloc(1, bytes + CACHE_LINE);
    if (!block) {
        space->failed = true;
        return NULL;
    }
    space->blocks[space->count++] = block;
    return block + (CACHE_LINE - (uintptr_t)block % CACHE_LINE);
}

/* A vector, padded to whole packs. */
static real *new_reals(Workspace *space, Index count) { return reserve(space, 1, packs_for(count), sizeof(pack)); }

static Outcome release(Workspace *space) {
    while (space->count) free(space->blocks[--space->count]);
    return space->failed ? NO_MEMORY : DONE;
}
