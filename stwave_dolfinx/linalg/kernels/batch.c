#include <stdint.h>
#include <string.h>

#include "batch.h"
#include "simd.h"

enum { MOST_ARRAYS = 32, CHUNK = 4 /* registers */, AHEAD = 256 /* values that are prefetched */ };

typedef struct {
    const int32_t *columns;
    const double *values;
    int64_t count;
} SparseRow;

/* Defines the product of one row with `span` Vectors of shots. It keeps several independent sums,
 * which hide each other's latency. */
#define DEFINE_PRODUCT(name, Vector)                                                               \
    INLINE void name(const int span, SparseRow row, int64_t shots, const double *x, double *y) {   \
        const int ways = span < 4 ? 4 : 2;                                                         \
        Vector sums[4][4] = {0};                                                                   \
        int64_t e = 0;                                                                             \
        for (; e + ways <= row.count; e += ways) {                                                 \
            __builtin_prefetch(row.values + e + AHEAD);                                            \
            for (int k = 0; k < ways; k++)                                                         \
                for (int v = 0; v < span; v++)                                                     \
                    sums[k][v] +=                                                                  \
                        row.values[e + k] * ((const Vector *)(x + shots * row.columns[e + k]))[v]; \
        }                                                                                          \
        for (; e < row.count; e++)                                                                 \
            for (int v = 0; v < span; v++)                                                         \
                sums[0][v] += row.values[e] * ((const Vector *)(x + shots * row.columns[e]))[v];   \
        for (int v = 0; v < span; v++)                                                             \
            ((Vector *)y)[v] = (sums[0][v] + sums[1][v]) + (sums[2][v] + sums[3][v]);              \
    }
DEFINE_PRODUCT(wide_product, Register)
DEFINE_PRODUCT(narrow_product, Narrow)
DEFINE_PRODUCT(single_product, double)

void multiply(int32_t rows, const int64_t *offsets, const int32_t *columns, const double *values,
              int32_t shots, const double *x, double *y) {
    for (int64_t i = 0; i < rows; i++, y += shots) {
        const SparseRow row = {columns + offsets[i], values + offsets[i],
                               offsets[i + 1] - offsets[i]};
        int k = 0;
        for (; k + 4 * WIDTH <= shots; k += 4 * WIDTH) wide_product(4, row, shots, x + k, y + k);
        for (; k + 2 * WIDTH <= shots; k += 2 * WIDTH) wide_product(2, row, shots, x + k, y + k);
        for (; k + WIDTH <= shots; k += WIDTH) wide_product(1, row, shots, x + k, y + k);
        for (; k + NARROW <= shots; k += NARROW) narrow_product(1, row, shots, x + k, y + k);
        for (; k < shots; k++) single_product(1, row, shots, x + k, y + k);
    }
}

void combine(int64_t size, int32_t result_count, double *const *results, const double *weights,
             int32_t count, const double *const *arrays) {
    int64_t first = 0;
    for (; first + CHUNK * WIDTH <= size; first += CHUNK * WIDTH) {
        Register x[MOST_ARRAYS][CHUNK];
        for (int j = 0; j < count; j++)
            for (int v = 0; v < CHUNK; v++) x[j][v] = ((const Register *)(arrays[j] + first))[v];
        for (int i = 0; i < result_count; i++) {
            Register sums[CHUNK] = {0};
            for (int j = 0; j < count; j++)
                for (int v = 0; v < CHUNK; v++) sums[v] += weights[i * count + j] * x[j][v];
            for (int v = 0; v < CHUNK; v++) ((Register *)(results[i] + first))[v] = sums[v];
        }
    }
    for (; first < size; first++) {
        double x[MOST_ARRAYS];
        for (int j = 0; j < count; j++) x[j] = arrays[j][first];
        for (int i = 0; i < result_count; i++) {
            results[i][first] = 0;
            for (int j = 0; j < count; j++) results[i][first] += weights[i * count + j] * x[j];
        }
    }
}
