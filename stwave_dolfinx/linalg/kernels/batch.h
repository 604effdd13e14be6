/* Kernels for a batch of shots. An array of real numbers has a row for each dof, with
 * the shots side by side. So each entry of a matrix is read once for all of them. */

/* y <- K x, for a real CSR matrix K and the arrays x[column][shot] and y[row][shot]. */
void multiply(int32_t rows, const int64_t *offsets, const int32_t *columns, const double *values,
              int32_t shots, const double *x, double *y);

/* results[i] <- sum_j weights[i][j] arrays[j], where each array has `size` numbers. `count` is at
 * most 32. The results may overwrite the arrays. */
void combine(int64_t size, int32_t result_count, double *const *results, const double *weights,
             int32_t count, const double *const *arrays);
