#include <stdint.h>
#include <stdlib.h>

#include "analysis.h"

enum {
    LEAF_SIZE = 8, /* parts this small are not cut */
    SAMPLES = 15,  /* from which the planes are chosen */
    PLANES = 3,    /* on each axis: the median of the samples, and its neighbours */
    /* A front may store so many zeros, or one for so many entries, if that saves a further front.
     */
    FREE_ZEROS = 16,
    ENTRIES_PER_ZERO = 20
};
enum Side { LEFT, RIGHT, SEPARATOR };

typedef struct {
    int32_t axis;
    double position;
} Plane;

/* On which side of a plane an unknown's box lies. One that the plane cuts is in the separator. */
static enum Side side(Plane plane, const double *box) {
    const double low = box[2 * plane.axis], high = box[2 * plane.axis + 1];
    return (high > plane.position) + (high > plane.position && low <= plane.position);
}

static int compare(const void *a, const void *b) {
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

/* The plane with the smallest separator for the size of its parts. Its axis is -1 if none cuts. */
static Plane best_plane(int32_t count, const int32_t *unknowns, int32_t axes, const double *boxes) {
    Plane best = {-1, 0};
    double lowest_cost = 0, centres[SAMPLES];
    for (int32_t axis = 0; axis < axes; axis++) {
        for (int64_t k = 0; k < SAMPLES; k++) {
            const double *box = boxes + (int64_t)2 * axes * unknowns[k * count / SAMPLES];
            centres[k] = (box[2 * axis] + box[2 * axis + 1]) / 2;
        }
        qsort(centres, SAMPLES, sizeof(double), compare);
        for (int k = (SAMPLES - PLANES) / 2; k < (SAMPLES + PLANES) / 2; k++) {
            const Plane plane = {axis, centres[k]};
            int64_t sizes[3] = {0};
            for (int32_t i = 0; i < count; i++)
                sizes[side(plane, boxes + (int64_t)2 * axes * unknowns[i])]++;
            if (!sizes[LEFT] || !sizes[RIGHT]) continue;
            const double cost = (sizes[SEPARATOR] + 1.0) / sizes[LEFT] / sizes[RIGHT];
            if (best.axis < 0 || cost < lowest_cost) best = plane, lowest_cost = cost;
        }
    }
    return best;
}

void dissect(int32_t count, int32_t *unknowns, int32_t axes, const double *boxes) {
    if (count <= LEAF_SIZE) return;
    const Plane plane = best_plane(count, unknowns, axes, boxes);
    if (plane.axis < 0) return;
    for (enum Side part = LEFT; part <= RIGHT; part++) {
        int32_t size = 0;
        for (int32_t i = 0; i < count; i++) {
            const int32_t unknown = unknowns[i];
            if (side(plane, boxes + (int64_t)2 * axes * unknown) == part)
                unknowns[i] = unknowns[size], unknowns[size++] = unknown;
        }
        dissect(size, unknowns, axes, boxes);
        unknowns += size, count -= size;
    }
}

/* Row i of L has an entry at each step on the paths from its entries in A up to i. */
void elimination_tree(const Pattern *A, int32_t *parents, int32_t *counts, int32_t *work) {
    int32_t *last_row = work;
    for (int32_t i = 0; i < A->size; i++) {
        parents[i] = A->size, counts[i] = 0, last_row[i] = i;
        for (int64_t e = A->offsets[A->order[i]]; e < A->offsets[A->order[i] + 1]; e++)
            for (int32_t j = A->steps[A->columns[e]]; j < i && last_row[j] != i; j = parents[j]) {
                if (parents[j] == A->size) parents[j] = i;
                counts[j]++, last_row[j] = i;
            }
    }
}

void postorder(int32_t size, const int32_t *parents, int32_t *places, int32_t *work) {
    for (int32_t j = 0; j < size; j++) work[parents[j]] += work[j] + 1;
    /* `work` holds the number of descendants, and later the end of the places still free for them.
     */
    for (int32_t j = size - 1; j >= 0; j--) {
        places[j] = work[parents[j]] - 1;
        work[parents[j]] -= work[j] + 1;
        work[j] = places[j];
    }
}

void mark_fronts(int32_t size, const int32_t *parents, const int32_t *counts, int32_t *is_first) {
    int64_t width = 0, zeros = 0;
    for (int32_t j = 0; j < size; j++, width++) {
        is_first[j] = !j || parents[j - 1] != j;
        if (!is_first[j]) {
            zeros += width * (counts[j] + 1 - counts[j - 1]);
            const int64_t entries = (width + 1) * (counts[j] + width / 2);
            is_first[j] = zeros > FREE_ZEROS && zeros * ENTRIES_PER_ZERO > entries;
        }
        if (is_first[j]) width = zeros = 0;
    }
}

void list_rows(const Pattern *A, const int32_t *front_of, const int32_t *parent_fronts,
               int64_t *ends, int32_t *rows, int32_t *work) {
    int32_t *last_row = work;
    for (int32_t i = 0; i < A->size; i++)
        for (int64_t e = A->offsets[A->order[i]]; e < A->offsets[A->order[i] + 1]; e++) {
            int32_t front = front_of[A->steps[A->columns[e]]];
            for (; front < front_of[i] && last_row[front] != i; front = parent_fronts[front])
                rows[ends[front]++] = i, last_row[front] = i;
        }
}
