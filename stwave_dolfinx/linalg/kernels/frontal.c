#include <complex.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#include "frontal.h"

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

#ifdef __AVX__
#define WIDTH 4
#else
#define WIDTH 2
#endif
typedef double Register __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));

enum {
    PER_REGISTER = sizeof(Register) / sizeof(Scalar),
    AHEAD = 2048 / sizeof(Scalar), /* how many values are fetched before they are needed */
    BLAS_COLUMNS = 4               /* up to so many columns are eliminated without BLAS */
};

/* With the real and imaginary parts exchanged. */
static inline Register swapped(Register a) {
#if WIDTH == 4
    return (Register){a[1], a[0], a[3], a[2]};
#else
    return (Register){a[1], a[0]};
#endif
}

/* y <- y - a x */
static inline void subtract(int size, Scalar *y, Scalar a, const Scalar *x) {
    Register imaginary;
    for (int k = 0; k < WIDTH; k++) imaginary[k] = k % 2 ? cimag(a) : -cimag(a);
    int i = 0;
    for (; i + PER_REGISTER <= size; i += PER_REGISTER) {
        const Register part = *(const Register *)(x + i);
        Register rest = *(Register *)(y + i) - creal(a) * part;
        __builtin_prefetch(x + i + AHEAD);
        if (COMPLEX) rest -= imaginary * swapped(part);
        *(Register *)(y + i) = rest;
    }
    for (; i < size; i++) y[i] -= times(a, x[i]);
}

/* The sum runs downwards, as the backward substitution does through the factor. */
static inline Scalar dot(int size, const Scalar *x, const Scalar *y) {
    Register straight = {0}, crossed = {0};
    while (size >= PER_REGISTER) {
        size -= PER_REGISTER;
        const Register a = *(const Register *)(x + size), b = *(const Register *)(y + size);
        __builtin_prefetch(x + size - AHEAD);
        straight += a * b, crossed += swapped(a) * b;
    }
    double re = 0, im = 0;
    for (int k = 0; k < WIDTH; k++)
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

/* Factorise the first columns of a dense lower triangle, whose columns are `stride` apart. */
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
