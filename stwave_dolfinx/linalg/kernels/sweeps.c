#include <stdint.h>

#include "simd.h"
#include "sweeps.h"

#if SINGLE
typedef float Real;
typedef int32_t Index;
#else
typedef double Real;
typedef int64_t Index;
#endif

/* GCC makes slow code for vector types that are wider than the processor's registers. */
#define FITS (WIDTH * (1 + SINGLE))
#define REALS (2 * LANES < FITS ? 2 * LANES : FITS)
#define EACH(k) for (int k = 0; k < 2 * LANES / REALS; k++)
typedef Real Vector __attribute__((vector_size(sizeof(Real) * REALS), aligned(sizeof(Real))));
typedef Index Indices __attribute__((vector_size(sizeof(Real) * REALS)));

/* One complex number for each system. */
typedef struct {
    Vector v[2 * LANES / REALS];
} Lanes;

static const Lanes zero;

enum {
    AHEAD = 2048 / sizeof(Real), /* how many matrix values are fetched before they are needed */
    BLOCK = 32                   /* rows whose sum is taken in the vectors' own precision */
};

/* Ahead of a wave the values fall below the normal range, where x86 is very slow. */
#ifdef __SSE2__
#include <xmmintrin.h>
INLINE unsigned flush_denormals(void) {
    const unsigned before = _mm_getcsr();
    _mm_setcsr(before | 0x8040);
    return before;
}
INLINE void restore(unsigned mode) { _mm_setcsr(mode); }
#else
INLINE unsigned flush_denormals(void) { return 0; }
INLINE void restore(unsigned mode) { (void)mode; }
#endif

INLINE Lanes get(const void *vector, int64_t i) { return ((const Lanes *)vector)[i]; }

INLINE void put(void *vector, int64_t i, Lanes a) {
    EACH(k) ((Lanes *)vector)[i].v[k] = a.v[k];
}

/* Rearrange the reals of each register: entry j is taken from the place (j & keep) ^ flip. */
INLINE Lanes shuffled(Lanes a, int keep, int flip) {
    Lanes b;
    Indices places;
    for (int j = 0; j < REALS; j++) places[j] = (j & keep) ^ flip;
#ifdef __clang__
    EACH(k)
        for (int j = 0; j < REALS; j++) b.v[k][j] = a.v[k][places[j]];
#else
    EACH(k) b.v[k] = __builtin_shuffle(a.v[k], places);
#endif
    return b;
}

INLINE Lanes swapped(Lanes a) { return shuffled(a, ~0, 1); }
INLINE Lanes real_twice(Lanes a) { return shuffled(a, ~1, 0); }
INLINE Lanes imaginary_twice(Lanes a) { return shuffled(a, ~1, 1); }

INLINE Lanes with_signs(Lanes a, Real real, Real imaginary) {
    Vector signs;
    for (int j = 0; j < REALS; j++) signs[j] = j % 2 ? imaginary : real;
    EACH(k) a.v[k] *= signs;
    return a;
}

/* a + factor b */
INLINE Lanes add(Lanes a, Real factor, Lanes b) {
    EACH(k) a.v[k] += factor * b.v[k];
    return a;
}

/* a + b c, entry by entry */
INLINE Lanes add_entries(Lanes a, Lanes b, Lanes c) {
    EACH(k) a.v[k] += b.v[k] * c.v[k];
    return a;
}

INLINE Lanes entries(Lanes a, Lanes b) {
    EACH(k) a.v[k] *= b.v[k];
    return a;
}

/* The complex product a b. It is ready sooner after b than after a, so pass the later one as b. */
INLINE Lanes times(Lanes a, Lanes b) {
    return add_entries(entries(real_twice(a), b), with_signs(imaginary_twice(a), -1, 1),
                       swapped(b));
}

INLINE Lanes inverse(Lanes a) {
    const Lanes squares = entries(a, a), sum = add(squares, 1, swapped(squares));
    EACH(k) a.v[k] /= sum.v[k];
    return with_signs(a, 1, -1);
}

INLINE void accumulate(double *total, Lanes *block) {
    EACH(k)
        for (int j = 0; j < REALS; j++) total[k * REALS + j] += block->v[k][j];
    *block = zero;
}

/* t <- t + row^T x, for the row of a part that has the entries from `start` to before `end`. */
INLINE void scatter(const int width, const Part *part, int64_t start, int64_t end, Lanes x,
                    void *t) {
    const int32_t *columns = part->columns;
    const Lanes first = width ? times(get(part->weights, 0), x) : real_twice(x);
    const Lanes second =
        width == 2 ? times(get(part->weights, 1), x) : with_signs(imaginary_twice(x), -1, 1);
    const int count = width ? width : 2 * LANES;
    const Real *values = (const Real *)part->values + count * end;
    __builtin_prefetch(columns + start - AHEAD / 2);
    for (int64_t e = end - 1; e >= start; e--) {
        values -= count;
        __builtin_prefetch(values - AHEAD);
        Lanes sum = get(t, columns[e]);
        if (width) sum = add(sum, values[0], first);
        if (width == 2) sum = add(sum, values[1], second);
        if (!width)
            sum = add_entries(add_entries(sum, get(values, 0), first), swapped(get(values, 0)),
                              second);
        put(t, columns[e], sum);
    }
}

INLINE void add_entry(const int width, Lanes *sums, const Real *values, Lanes x) {
    if (width) sums[0] = add(sums[0], values[0], x);
    if (width == 2) sums[1] = add(sums[1], values[1], x);
    if (!width) {
        sums[0] = add_entries(sums[0], get(values, 0), x);
        sums[1] = add_entries(sums[1], swapped(get(values, 0)), x);
    }
}

/* The product of one row of a part with w. Two sums hide each other's latency. */
INLINE Lanes gather(const int width, const Part *part, int64_t start, int64_t end, const void *w) {
    const int32_t *columns = part->columns;
    const int count = width ? width : 2 * LANES;
    const Real *values = (const Real *)part->values + count * start;
    Lanes even[2] = {zero, zero}, odd[2] = {zero, zero};
    int64_t e = start;
    __builtin_prefetch(columns + end + AHEAD / 2);
    for (; e + 1 < end; e += 2, values += 2 * count) {
        __builtin_prefetch(values + AHEAD);
        add_entry(width, even, values, get(w, columns[e]));
        add_entry(width, odd, values + count, get(w, columns[e + 1]));
    }
    if (e < end) add_entry(width, even, values, get(w, columns[e]));
    const Lanes first = add(even[0], 1, odd[0]), second = add(even[1], 1, odd[1]);
    if (!width) {
        const Lanes real = add(first, -1, swapped(first)),
                    imaginary = add(second, 1, swapped(second));
        return add(with_signs(real, 1, 0), 1, with_signs(imaginary, 0, 1));
    }
    const Lanes sum = times(get(part->weights, 0), first);
    return width == 1 ? sum : add(sum, 1, times(get(part->weights, 1), second));
}

void sweep_backward(const Splitting *K, int64_t low, int64_t high, const void *beta, const void *r,
                    void *p, void *t) {
    const unsigned mode = flush_denormals();
    const Lanes factor = get(beta, 0);
    for (int64_t i = high - 1; i >= low; i--) {
        const Lanes direction = add(get(r, i), 1, times(factor, get(p, i)));
        const Lanes solved = add(direction, -1, times(inverse(get(K->pivots, i)), get(t, i)));
        put(p, i, direction);
        put(t, i, solved);
        for (const Part *part = K->parts; part < K->parts + K->count; part++) {
            const int64_t start = part->offsets[i], end = part->offsets[i + 1];
            if (start == end) continue;
            if (part->width == 2)
                scatter(2, part, start, end, solved, t);
            else if (part->width == 1)
                scatter(1, part, start, end, solved, t);
            else
                scatter(0, part, start, end, solved, t);
        }
    }
    restore(mode);
}

void sweep_forward(const Splitting *K, int64_t low, int64_t high, const void *p, const void *t,
                   void *w, double *sum) {
    const unsigned mode = flush_denormals();
    Lanes block = zero;
    for (int j = 0; j < 2 * LANES; j++) sum[j] = 0;
    for (int64_t i = low; i < high; i++) {
        const Lanes D = get(K->pivots, i), weighted = times(D, get(p, i));
        Lanes rest = add(weighted, 1, times(get(K->excess, i), get(t, i)));
        for (const Part *part = K->parts + K->count; part-- > K->parts;) {
            const int64_t start = part->offsets[i], end = part->offsets[i + 1];
            if (start == end) continue;
            rest = add(rest, -1,
                       part->width == 2   ? gather(2, part, start, end, w)
                       : part->width == 1 ? gather(1, part, start, end, w)
                                          : gather(0, part, start, end, w));
        }
        const Lanes solved = times(inverse(D), rest);
        put(w, i, solved);
        block = add(block, 1, times(weighted, add(get(t, i), 1, solved)));
        if (i % BLOCK == 0) accumulate(sum, &block);
    }
    accumulate(sum, &block);
    restore(mode);
}

void update(const Splitting *K, const void *alpha, const void *scale, void *t, const void *w,
            void *x, void *r, double *sums) {
    const unsigned mode = flush_denormals();
    const Lanes step = get(alpha, 0);
    Lanes product = zero, square = zero;
    for (int j = 0; j < 4 * LANES; j++) sums[j] = 0;
    for (int64_t i = 0; i < K->rows; i++) {
        const Lanes residual = add(get(r, i), -1, times(step, add(get(t, i), 1, get(w, i))));
        put(x, i, add(get(x, i), 1, times(step, get(t, i))));
        put(r, i, residual);
        put(t, i, zero);
        const Lanes weighted = times(get(K->pivots, i), residual);
        const Lanes scaled = add(zero, ((const Real *)scale)[i], weighted);
        product = add(product, 1, times(weighted, residual));
        square = add_entries(square, scaled, scaled);
        if (i % BLOCK == 0 || i == K->rows - 1)
            accumulate(sums, &product), accumulate(sums + 2 * LANES, &square);
    }
    restore(mode);
}
