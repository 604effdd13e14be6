#include <complex.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#include "frontal.h"
#include "simd.h"

#if COMPLEX
typedef double complex Scalar;
#define SQRT csqrt
/* C's own product checks for infinities, which keeps loops from being vectorised. */
static inline Scalar times(Scalar a, Scalar b) {
    return __builtin_complex(creal(a) * creal(b) - cimag(a) * cimag(b),
                             creal(a) * cimag(b) + cimag(a) * creal(b));
}
#else
typedef double Scalar;
#define SQRT sqrt
static inline Scalar times(Scalar a, Scalar b) { return a * b; }
#endif

/* The integers of SciPy's BLAS. */
#if WIDE_BLAS
typedef int64_t Int;
#else
typedef int Int;
#endif
typedef void Gemm(char *, char *, Int *, Int *, Int *, Scalar *, Scalar *, Int *, Scalar *, Int *,
                  Scalar *, Scalar *, Int *);
typedef void Syrk(char *, char *, Int *, Int *, Scalar *, Scalar *, Int *, Scalar *, Scalar *,
                  Int *);

/* One shot is bound by the memory, and its short columns suit narrow registers. */
enum {
    PER_REGISTER = sizeof(Narrow) / sizeof(Scalar),
    AHEAD = 2048 / sizeof(Scalar), /* how many values are fetched before they are needed */
    BLAS_COLUMNS = 4               /* up to so many columns are eliminated without BLAS */
};

/* The complex numbers of a register, with their real and imaginary parts exchanged. */
static inline Narrow swapped(Narrow a) {
#if NARROW == 4
    return (Narrow){a[1], a[0], a[3], a[2]};
#else
    return (Narrow){a[1], a[0]};
#endif
}

/* y <- y - a x */
static inline void subtract(int size, Scalar *y, Scalar a, const Scalar *x) {
    Narrow imaginary;
    for (int k = 0; k < NARROW; k++) imaginary[k] = k % 2 ? cimag(a) : -cimag(a);
    int i = 0;
    for (; i + PER_REGISTER <= size; i += PER_REGISTER) {
        const Narrow part = *(const Narrow *)(x + i);
        Narrow rest = *(Narrow *)(y + i) - creal(a) * part;
        __builtin_prefetch(x + i + AHEAD);
        if (COMPLEX) rest -= imaginary * swapped(part);
        *(Narrow *)(y + i) = rest;
    }
    for (; i < size; i++) y[i] -= times(a, x[i]);
}

/* The product x^T y. Its sum runs downwards, as the backward substitution does through L. */
static inline Scalar dot(int size, const Scalar *x, const Scalar *y) {
    Narrow straight = {0}, crossed = {0};
    while (size >= PER_REGISTER) {
        size -= PER_REGISTER;
        const Narrow a = *(const Narrow *)(x + size), b = *(const Narrow *)(y + size);
        __builtin_prefetch(x + size - AHEAD);
        straight += a * b, crossed += swapped(a) * b;
    }
    double re = 0, im = 0;
    for (int k = 0; k < NARROW; k++)
        re += COMPLEX && k % 2 ? -straight[k] : straight[k], im += crossed[k];
    Scalar sum = COMPLEX ? __builtin_complex(re, im) : re;
    while (size--) sum += times(x[size], y[size]);
    return sum;
}

typedef struct {
    int first, inner, outer; /* its first step, how many it eliminates, and how many it updates */
    const int32_t *rows;
} Front;

static Front front_at(const Fronts *F, int32_t f) {
    const int inner = F->firsts[f + 1] - F->firsts[f];
    const int outer = (int)(F->row_offsets[f + 1] - F->row_offsets[f]);
    return (Front){F->firsts[f], inner, outer, F->rows + F->row_offsets[f]};
}

/* Factorise the first columns of a dense lower triangle, whose columns are `stride` apart.
 * Returns 1 at a pivot that has no square root or no inverse, and else 0. */
static int eliminate(Scalar *a, int rows, int columns, Int stride, Gemm *gemm) {
    if (columns > BLAS_COLUMNS) {
        Int left = columns / 2, right = columns - left, below = rows - left;
        Scalar minus = -1, one = 1, *rest = a + left + (int64_t)stride * left;
        if (eliminate(a, rows, left, stride, gemm)) return 1;
        gemm("N", "T", &below, &right, &left, &minus, a + left, &stride, a + left, &stride, &one,
             rest, &stride);
        return eliminate(rest, below, right, stride, gemm);
    }
    for (int j = 0; j < columns; j++, a += stride + 1) {
        const Scalar inverse = a[0] = 1 / SQRT(a[0]);
        if (!isfinite(creal(inverse) + cimag(inverse))) return 1;
        for (int i = 1; i < rows - j; i++) a[i] = times(a[i], inverse);
        for (int k = 1; k < columns - j; k++)
            subtract(rows - j - k, a + (int64_t)k * (stride + 1), a[k], a + k);
    }
    return 0;
}

/* Append some columns of a dense lower triangle to `target`. Returns the new end. */
static Scalar *pack(Scalar *target, const Scalar *a, int64_t size, int first, int last) {
    for (int j = first; j < last; target += size - j++)
        memcpy(target, a + j * (size + 1), (size - j) * sizeof(Scalar));
    return target;
}

int factorise(const Fronts *F, const double *values, double *factor, double *front, double *stack,
              int32_t *work, void *gemm, void *syrk) {
    Scalar *a = (Scalar *)front, *L = (Scalar *)factor, *top = (Scalar *)stack, minus = -1, one = 1;
    int32_t *place = work, *waiting = work + F->firsts[F->count];
    for (int32_t f = 0; f < F->count; f++) {
        Front own = front_at(F, f);
        int size = own.inner + own.outer;
        for (int i = 0; i < size; i++) {
            place[i < own.inner ? own.first + i : own.rows[i - own.inner]] = i;
            /* The products in `eliminate` also touch the upper triangle of the inner block. */
            const int start = i < own.inner ? 0 : i;
            memset(a + (int64_t)i * size + start, 0, (size - start) * sizeof(Scalar));
        }
        for (int j = 0; j < own.inner; j++) {
            const int32_t unknown = F->order[own.first + j];
            for (int64_t e = F->offsets[unknown]; e < F->offsets[unknown + 1]; e++) {
                const int32_t step = F->steps[F->columns[e]];
                if (step >= own.first + j)
                    a[(int64_t)j * size + place[step]] = ((const Scalar *)values)[e];
            }
        }
        for (int32_t k = 0; k < F->children[f]; k++) {
            const Front child = front_at(F, *--waiting);
            const Scalar *entry = top -= (int64_t)child.outer * (child.outer + 1) / 2;
            for (int j = 0; j < child.outer; j++) {
                Scalar *column = a + (int64_t)size * place[child.rows[j]];
                for (int i = j; i < child.outer; i++) column[place[child.rows[i]]] += *entry++;
            }
        }

        if (eliminate(a, size, own.inner, size, (Gemm *)gemm)) return 1;
        L = pack(L, a, size, 0, own.inner);
        if (own.outer) {
            Int outer = own.outer, inner = own.inner, stride = size;
            ((Syrk *)syrk)("L", "N", &outer, &inner, &minus, a + inner, &stride, &one,
                           a + (int64_t)inner * (size + 1), &stride);
            top = pack(top, a, size, own.inner, size);
            *waiting++ = f;
        }
    }
    return 0;
}

void solve(const Fronts *F, const double *factor, double *vector, double *work) {
    const Scalar *L = (const Scalar *)factor;
    Scalar *x = (Scalar *)vector, *y = (Scalar *)work;
    for (int32_t f = 0; f < F->count; f++) {
        const Front own = front_at(F, f);
        const int size = own.inner + own.outer;
        for (int i = 0; i < size; i++) y[i] = i < own.inner ? x[own.first + i] : 0;
        for (int j = 0; j < own.inner; L += size - j++) {
            x[own.first + j] = times(y[j], L[0]);
            subtract(size - j - 1, y + j + 1, x[own.first + j], L + 1);
        }
        for (int i = 0; i < own.outer; i++) x[own.rows[i]] += y[own.inner + i];
    }
    for (int32_t f = F->count - 1; f >= 0; f--) {
        const Front own = front_at(F, f);
        const int size = own.inner + own.outer;
        for (int i = 0; i < own.outer; i++) y[own.inner + i] = x[own.rows[i]];
        for (int j = own.inner - 1; j >= 0; j--) {
            L -= size - j;
            y[j] = times(x[own.first + j] - dot(size - j - 1, L + 1, y + j + 1), L[0]);
            x[own.first + j] = y[j];
        }
    }
}

/* A batch is bound by the arithmetic. So a tile of rows stays in registers while it takes its
 * products with many other rows. */
enum {
    PARTS = 1 + COMPLEX,
    SPAN = 2,                  /* registers of shots in a tile */
    TILE = WIDTH == 8 ? 4 : 2, /* its rows */
    PANEL = 16,                /* the columns of L that are read side by side */
    MOST_LEAD = 1024,          /* how many entries of L may be fetched ahead */
    MARGIN = 64,               /* the zeros at each end of the list of unknowns */
};
typedef struct {
    Register parts[PARTS][SHOTS / WIDTH];
} Row;

/* Column j of a front, to be indexed by the front's rows. */
INLINE const Scalar *column(const Scalar *L, int64_t size, int64_t j) {
    return L + j * size - j * (j + 1) / 2;
}

typedef Register Span[PARTS][SPAN];

INLINE void subtract_product(Span y, const Scalar *a, const Row *x, int v0) {
    const double *c = (const double *)a;
    for (int v = 0; v < SPAN; v++) {
        y[0][v] -= c[0] * x->parts[0][v0 + v];
#if COMPLEX
        y[1][v] -= c[0] * x->parts[1][v0 + v];
        y[0][v] += c[1] * x->parts[1][v0 + v];
        y[1][v] -= c[1] * x->parts[0][v0 + v];
#endif
    }
}

INLINE void scale(Span y, const Scalar *a) {
    const double *c = (const double *)a;
    for (int v = 0; v < SPAN; v++) {
        const Register real = y[0][v];
        y[0][v] = c[0] * real;
#if COMPLEX
        y[0][v] -= c[1] * y[1][v];
        y[1][v] = c[0] * y[1][v] + c[1] * real;
#endif
    }
}

INLINE void load(Span target, const Row *row, int v0) {
    for (int p = 0; p < PARTS; p++)
        for (int v = 0; v < SPAN; v++) target[p][v] = row->parts[p][v0 + v];
}

INLINE void store(Row *row, int v0, Span source) {
    for (int p = 0; p < PARTS; p++)
        for (int v = 0; v < SPAN; v++) row->parts[p][v0 + v] = source[p][v];
}

/* Forward substitution on the `count` rows from i on: subtract their products with the columns from
 * `first` to `last`. If the rows are pivots, they come right after those columns, and are also
 * solved for. */
INLINE void forward_tile(const int count, const Scalar *L, int size, Row *y, int v0, int i,
                         int first, int last, int are_pivots, const Scalar **ahead) {
    Span tile[TILE];
    for (int r = 0; r < count; r++) load(tile[r], y + i + r, v0);
    const Scalar *entries = column(L, size, first) + i;
    for (int j = first; j < last; entries += size - ++j) {
        __builtin_prefetch(*ahead += count + 1, 0, 2);
        for (int r = 0; r < count; r++) subtract_product(tile[r], entries + r, y + j, v0);
    }
#pragma GCC unroll 4
    for (int k = 0; k < count; k++) {
        if (are_pivots) scale(tile[k], entries + k);
        store(y + i + k, v0, tile[k]);
        for (int r = k + 1; are_pivots && r < count; r++)
            subtract_product(tile[r], entries + r, y + i + k, v0);
        entries += size - (i + k + 1);
    }
}

/* Backward substitution on the `count` pivots from j on: subtract their products with all later
 * rows, and solve for them. */
INLINE void backward_tile(const int count, const Scalar *L, int size, Row *y, int v0, int j,
                          const Scalar **ahead) {
    Span tile[TILE];
    const Scalar *columns[TILE];
    for (int r = 0; r < count; r++)
        load(tile[r], y + j + r, v0), columns[r] = column(L, size, j + r);
    for (int i = size - 1; i >= j + count; i--) {
        __builtin_prefetch(*ahead -= count + 1, 0, 2);
        for (int r = 0; r < count; r++) subtract_product(tile[r], columns[r] + i, y + i, v0);
    }
#pragma GCC unroll 4
    for (int k = count - 1; k >= 0; k--) {
        scale(tile[k], columns[k] + j + k);
        store(y + j + k, v0, tile[k]);
        for (int r = 0; r < k; r++) subtract_product(tile[r], columns[r] + j + k, y + j + k, v0);
    }
}

/* The entries of L are fetched a little faster than they are used, but not too far ahead. */
INLINE int64_t lead(int64_t entries) {
    return entries < 0 ? 0 : entries < MOST_LEAD ? entries : MOST_LEAD;
}

INLINE void forward_front(const Scalar *L, int inner, int size, Row *y, int shots,
                          const Scalar **ahead) {
    for (int first = 0; first < inner; first += PANEL) {
        const int last = first + PANEL < inner ? first + PANEL : inner;
        const Scalar *end = column(L, size, last) + last;
        *ahead = end + lead(*ahead - end);
        for (int v = 0; v * WIDTH < shots; v += SPAN) {
            int i = first;
            for (; i + TILE <= last; i += TILE)
                forward_tile(TILE, L, size, y, v, i, first, i, 1, ahead);
            for (; i < last; i++) forward_tile(1, L, size, y, v, i, first, i, 1, ahead);
            for (; i + TILE <= size; i += TILE)
                forward_tile(TILE, L, size, y, v, i, first, last, 0, ahead);
            for (; i < size; i++) forward_tile(1, L, size, y, v, i, first, last, 0, ahead);
        }
    }
}

INLINE void backward_front(const Scalar *L, int inner, int size, Row *y, int shots,
                           const Scalar **ahead) {
    for (int j = inner; j > 0;) {
        const int count = j < TILE ? 1 : TILE;
        j -= count;
        const Scalar *start = column(L, size, j) + j;
        *ahead = start - lead(start - *ahead);
        for (int v = 0; v * WIDTH < shots; v += SPAN)
            if (count == TILE)
                backward_tile(TILE, L, size, y, v, j, ahead);
            else
                backward_tile(1, L, size, y, v, j, ahead);
    }
}

INLINE void copy_shots(void *target, const void *source, int shots) {
    if (shots == SHOTS)
        for (int v = 0; v < SHOTS / WIDTH; v++)
            ((Register *)target)[v] = ((const Register *)source)[v];
    else
        memcpy(target, source, shots * sizeof(double));
}

/* Copy the shots of some unknowns into rows, and prefetch those `lead` further on in the list. */
INLINE void gather(int count, Row *y, double *const *parts, const int32_t *unknowns, int lead,
                   int64_t shots) {
    for (int i = 0; i < count; i++)
        for (int p = 0; p < PARTS; p++) {
            copy_shots(y[i].parts[p], parts[p] + shots * unknowns[i], shots);
            for (int k = 0; k < SHOTS; k += 8)
                __builtin_prefetch(parts[p] + shots * unknowns[i + lead] + k, 1);
        }
}

INLINE void scatter(int count, const Row *y, double *const *parts, const int32_t *unknowns,
                    int64_t shots) {
    for (int i = 0; i < count; i++)
        for (int p = 0; p < PARTS; p++)
            copy_shots(parts[p] + shots * unknowns[i], y[i].parts[p], shots);
}

void solve_batch(const Fronts *F, const double *factor, const int32_t *unknowns, int32_t shots,
                 double *real, double *imaginary, double *work) {
    const Scalar *L = (const Scalar *)factor, *ahead = L;
    double *const parts[] = {real, imaginary};
    Row *y = (Row *)work;
    unknowns += MARGIN;
    for (int32_t f = 0; f < F->count; f++) {
        const Front own = front_at(F, f);
        const int size = own.inner + own.outer;
        gather(size, y, parts, unknowns, MARGIN, shots);
        forward_front(L, own.inner, size, y, shots, &ahead);
        scatter(size, y, parts, unknowns, shots);
        L = column(L, size, own.inner) + own.inner, unknowns += size;
    }
    for (int32_t f = F->count - 1; f >= 0; f--) {
        const Front own = front_at(F, f);
        const int size = own.inner + own.outer;
        L -= column(L, size, own.inner) + own.inner - L, unknowns -= size;
        gather(size, y, parts, unknowns, -MARGIN, shots);
        backward_front(L, own.inner, size, y, shots, &ahead);
        scatter(own.inner, y, parts, unknowns, shots);
    }
}
