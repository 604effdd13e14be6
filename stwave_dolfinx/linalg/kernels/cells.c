#include <stdint.h>

#define LANES 4
#include "cells.h"
#include "lanes.h"

enum { N = NODES, Q = POINTS, SLOTS = 4 * COMPONENTS, ROW = 2 * LANES };
enum { SLOPES = 3 * COMPONENTS, SLOPE_PAIRS = SLOPES * (SLOPES + 1) / 2 };
enum { AHEAD = 12 }; /* how many lines of a tensor are fetched before they are needed */
#define UNROLLED(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < count; i++)

/* A register that is wider than a row takes two cells, whose lanes alternate. One that is narrower
 * takes a slice of the row at a time. */
#if FITS > 2 * LANES && (defined(__clang__) || __GNUC__ >= 12)
#define CELLS 2
typedef Real Wide __attribute__((vector_size(sizeof(Real) * 2 * REALS)));
typedef double Pair __attribute__((aligned(4), may_alias));

INLINE Wide joined(Vector first, Vector second) {
    return __builtin_shufflevector(first, second, 0, 8, 1, 9, 2, 10, 3, 11, 4, 12, 5, 13, 6, 14, 7,
                                   15);
}

INLINE Vector of_cell(Wide a, int cell) {
    const Wide b =
        __builtin_shufflevector(a, a, 0, 2, 4, 6, 8, 10, 12, 14, 1, 3, 5, 7, 9, 11, 13, 15);
    return cell ? __builtin_shufflevector(b, b, 8, 9, 10, 11, 12, 13, 14, 15)
                : __builtin_shufflevector(b, b, 0, 1, 2, 3, 4, 5, 6, 7);
}

INLINE Wide other_part(Wide a) {
    return __builtin_shufflevector(a, a, 2, 3, 0, 1, 6, 7, 4, 5, 10, 11, 8, 9, 14, 15, 12, 13);
}

INLINE Wide times_entry(const Real *entry, Wide a) {
    const double pair = *(const Pair *)entry;
    return (Wide)(Register){pair, pair, pair, pair, pair, pair, pair, pair} * a;
}
#else
#define CELLS 1
typedef Vector Wide;
INLINE Wide joined(Vector first, Vector second) { return (void)second, first; }
INLINE Vector of_cell(Wide a, int cell) { return (void)cell, a; }
INLINE Wide other_part(Wide a) { return swapped((Lanes){{a}}).v[0]; }
INLINE Wide times_entry(const Real *entry, Wide a) { return *entry * a; }
#endif

enum { CELL_NODES = N * N * N * CELLS };

int32_t width(void) { return CELLS; }

/* Apply a table along the middle axis of an array (before, from, after). The table has the shape
 * (to, from), or else is the transpose of that. */
INLINE void along(const int before, const int from, const int to, const int after,
                  const Real *restrict table, const int is_transposed, const int adds,
                  const Wide *restrict in, Wide *restrict out) {
    for (int b = 0; b < before; b++)
        for (int a = 0; a < after; a++) {
            Wide line[Q];
            UNROLLED(j, from) line[j] = in[(b * from + j) * after + a];
            UNROLLED(i, to) {
                Wide *target = out + (b * to + i) * after + a;
                Wide sum = adds ? *target : (Wide){0};
                UNROLLED(j, from)
                    sum += table[is_transposed ? j * to + i : i * from + j] * line[j];
                *target = sum;
            }
        }
}

typedef Wide AtPoints[Q * Q * Q];

/* From the values at the nodes to the four slots of one component. The values lie in the first slot
 * if the nodes are the points, and else in the second. */
static void to_points(const Group *group, AtPoints *slots) {
    if (!COLLOCATED) {
        along(N * N, N, Q, 1, group->basis, 0, 0, slots[1], slots[2]);
        along(N, N, Q, Q, group->basis, 0, 0, slots[2], slots[1]);
        along(1, N, Q, Q * Q, group->basis, 0, 0, slots[1], slots[0]);
    }
    if (!group->has_gradients) return;
    along(1, Q, Q, Q * Q, group->slopes, 0, 0, slots[0], slots[1]);
    along(Q, Q, Q, Q, group->slopes, 0, 0, slots[0], slots[2]);
    along(Q * Q, Q, Q, 1, group->slopes, 0, 0, slots[0], slots[3]);
}

/* The transpose of `to_points`. */
static void to_nodes(const Group *group, AtPoints *slots) {
    if (group->has_gradients) {
        along(1, Q, Q, Q * Q, group->slopes, 1, 1, slots[1], slots[0]);
        along(Q, Q, Q, Q, group->slopes, 1, 1, slots[2], slots[0]);
        along(Q * Q, Q, Q, 1, group->slopes, 1, 1, slots[3], slots[0]);
    }
    if (!COLLOCATED) {
        along(1, Q, N, Q * Q, group->basis, 1, 0, slots[0], slots[1]);
        along(N, Q, N, Q, group->basis, 1, 0, slots[1], slots[2]);
        along(N * N, Q, N, 1, group->basis, 1, 0, slots[2], slots[1]);
    }
}

/* Multiply the slots on one line of points by the weighted sum of the tensors, in place.
 * `place` counts the lines of all cells, and `factors` has two parts of each tensor's weight. */
INLINE void weigh_line(const Group *group, int64_t place, int line, const Wide *factors,
                       AtPoints *slots) {
    Wide sums[SLOTS][Q];
    for (int a = 0; a < SLOTS; a++) {
        Wide sum[Q];
        UNROLLED(i, Q) sum[i] = (Wide){0};
        for (int k = 0; k < group->count; k++) {
            const Tensor *D = group->tensors + k;
            if (D->offsets[a] == D->offsets[a + 1]) continue;
            const Real *values = (const Real *)D->values + place * D->count * Q * CELLS;
            Wide row[Q];
            UNROLLED(i, Q) row[i] = (Wide){0};
            for (int e = D->offsets[a]; e < D->offsets[a + 1]; e++) {
                const Real *entry = values + D->entries[e] * Q * CELLS;
                const Wide *in = slots[D->columns[e]] + line * Q;
                __builtin_prefetch(entry + AHEAD * D->count * Q * CELLS);
                UNROLLED(i, Q) row[i] += times_entry(entry + i * CELLS, in[i]);
            }
            UNROLLED(i, Q) sum[i] += factors[2 * k] * row[i];
            UNROLLED(i, Q) sum[i] += factors[2 * k + 1] * other_part(row[i]);
        }
        UNROLLED(i, Q) sums[a][i] = sum[i];
    }
    for (int a = 0; a < SLOTS; a++)
        UNROLLED(i, Q) slots[a][line * Q + i] = sums[a][i];
}

/* Whether a group has one tensor, which joins all slopes and no values. A stiffness on deformed
 * cells is of that kind. */
static int has_only_slopes(const Group *group) {
    const Tensor *D = group->tensors;
    for (int a = 0; a < SLOTS; a += 4)
        if (D->offsets[a] < D->offsets[a + 1]) return 0;
    return group->count == 1 && D->count == SLOPE_PAIRS;
}

/* `weigh_line` for a group that has only slopes. It reads no pattern, and is three times as fast. */
INLINE void weigh_slopes(const Group *group, int64_t place, int line, const Wide *factors,
                         AtPoints *slots) {
    const Real *values = (const Real *)group->tensors->values + place * SLOPE_PAIRS * Q * CELLS;
    for (int i = 0; i < SLOPE_PAIRS * Q * CELLS; i += 64 / sizeof(Real))
        __builtin_prefetch(values + AHEAD * SLOPE_PAIRS * Q * CELLS + i);
    for (int i = 0, point = line * Q; i < Q; i++, point++) {
        Wide in[SLOPES], rows[SLOPES] = {0};
        UNROLLED(a, SLOPES) in[a] = slots[a + a / 3 + 1][point];
        const Real *entry = values + i * CELLS;
        UNROLLED(a, SLOPES) UNROLLED(b, SLOPES) {
            if (b < a) continue;
            rows[a] += times_entry(entry, in[b]);
            if (b > a) rows[b] += times_entry(entry, in[a]);
            entry += Q * CELLS;
        }
        UNROLLED(c, COMPONENTS) slots[4 * c][point] = (Wide){0};
        UNROLLED(a, SLOPES)
            slots[a + a / 3 + 1][point] = factors[0] * rows[a] + factors[1] * other_part(rows[a]);
    }
}

/* `add_product` for one slice of the rows. */
static void add_slice(const Group *group, int slice, const Lanes *x, Lanes *y) {
    AtPoints slots[SLOTS];
    Wide factors[2 * group->count];
    for (int k = 0; k < group->count; k++) {
        const Lanes weight = get(group->tensors[k].weights, 0);
        const Vector real = real_twice(weight).v[slice];
        const Vector imaginary = with_signs(imaginary_twice(weight), -1, 1).v[slice];
        factors[2 * k] = joined(real, real);
        factors[2 * k + 1] = joined(imaginary, imaginary);
    }
    const int is_dense = has_only_slopes(group);
    for (int64_t block = 0; block < group->cells / CELLS; block++) {
        const int32_t *nodes = group->nodes + block * CELL_NODES;
        for (int c = 0; c < COMPONENTS; c++) {
            Wide *nodal = slots[4 * c + !COLLOCATED];
            for (int n = 0; n < N * N * N; n++) {
                const int64_t first = nodes[CELLS * n], last = nodes[CELLS * n + CELLS - 1];
                nodal[n] = joined(x[COMPONENTS * first + c].v[slice],
                                  x[COMPONENTS * last + c].v[slice]);
            }
            to_points(group, slots + 4 * c);
        }
        const int32_t *next = (block + 1) * CELLS < group->cells ? nodes + CELL_NODES : nodes;
        for (int line = 0; line < Q * Q; line++) {
            /* The rows of the next cells lie far apart. They arrive while these are weighed. */
            for (int n = line * CELL_NODES / (Q * Q); n < (line + 1) * CELL_NODES / (Q * Q); n++)
                for (int c = 0; c < COMPONENTS; c += 2) {
                    __builtin_prefetch(x + COMPONENTS * (int64_t)next[n] + c, 0, 2);
                    __builtin_prefetch(y + COMPONENTS * (int64_t)next[n] + c, 1, 2);
                }
            const int64_t place = block * Q * Q + line;
            if (is_dense) weigh_slopes(group, place, line, factors, slots);
            else weigh_line(group, place, line, factors, slots);
        }
        for (int c = 0; c < COMPONENTS; c++) {
            const Wide *nodal = slots[4 * c + !COLLOCATED];
            to_nodes(group, slots + 4 * c);
            for (int n = 0; n < N * N * N; n++)
                for (int cell = 0; cell < CELLS; cell++)
                    y[COMPONENTS * (int64_t)nodes[CELLS * n + cell] + c].v[slice] +=
                        of_cell(nodal[n], cell);
        }
    }
}

void add_product(const Group *group, const void *x, void *y) {
    const unsigned mode = flush_denormals();
    EACH(slice) add_slice(group, slice, x, y);
    restore(mode);
}

void direction(int64_t rows, const void *alpha, const void *beta, const void *inverses,
               const void *diagonal, const void *r, void *x, void *p, void *q) {
    const unsigned mode = flush_denormals();
    const Lanes step = get(alpha, 0), factor = get(beta, 0);
    for (int64_t i = 0; i < rows; i++) {
        const Lanes old = get(p, i);
        const Lanes new = add(times(get(inverses, i), get(r, i)), 1, times(factor, old));
        put(x, i, add(get(x, i), 1, times(step, old)));
        put(p, i, new);
        put(q, i, times(get(diagonal, i), new));
    }
    restore(mode);
}

void dot(int64_t rows, const void *p, const void *q, double *sum) {
    const unsigned mode = flush_denormals();
    Lanes block = zero;
    for (int j = 0; j < ROW; j++) sum[j] = 0;
    for (int64_t i = 0; i < rows; i++) {
        block = add(block, 1, times(get(p, i), get(q, i)));
        if (i % BLOCK == 0) accumulate(sum, &block);
    }
    accumulate(sum, &block);
    restore(mode);
}

void update(int64_t rows, const void *alpha, const void *inverses, const void *scale, const void *q,
            void *r, double *sums) {
    const unsigned mode = flush_denormals();
    const Lanes step = get(alpha, 0);
    Lanes product = zero, square = zero;
    for (int j = 0; j < 2 * ROW; j++) sums[j] = 0;
    for (int64_t i = 0; i < rows; i++) {
        const Lanes residual = add(get(r, i), -1, times(step, get(q, i)));
        const Lanes scaled = add(zero, ((const Real *)scale)[i], residual);
        put(r, i, residual);
        product = add(product, 1, times(times(get(inverses, i), residual), residual));
        square = add_entries(square, scaled, scaled);
        if (i % BLOCK == 0 || i == rows - 1)
            accumulate(sums, &product), accumulate(sums + ROW, &square);
    }
    restore(mode);
}
