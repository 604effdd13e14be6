/* One step of conjugate gradients for LANES complex systems at once. docs/method.md, (18) to (21).
 *
 * A vector holds LANES complex numbers for each dof. Each weight, coefficient and sum is LANES
 * complex numbers too. A `void` pointer points to floats if SINGLE is 1, and else to doubles. */

/* `width` real matrices on one CSR pattern, where `width` is 1 or 2. Each entry has a value of each
 * matrix, and each matrix has a weight. With a width of 0, each entry has instead one complex value
 * for each lane, and there are no weights. */
typedef struct {
    int32_t width;
    const int64_t *offsets;
    const int32_t *columns;
    const void *values, *weights;
} Part;

/* The splitting of K that the sweeps use. L is the sum of the `count` parts. Its row i has columns
 * below i, and columns from `rows` on, which stand for ghosts and coarse dofs. The vector `pivots`
 * is D, and the vector `excess` is diag K - 2 D. */
typedef struct {
    int64_t rows;
    int32_t count;
    const Part *parts;
    const void *pivots, *excess;
} Splitting;

/* A sweep takes the rows from `low` to before `high`, so that ranks can exchange between two. */

/* Set p <- r + beta p, and solve (D + L^T) t = D p. The caller has zeroed t. Its entries for ghosts
 * and coarse dofs receive their part of L^T t. */
void sweep_backward(const Splitting *K, int64_t low, int64_t high, const void *beta, const void *r,
                    void *p, void *t);

/* Solve (D + L) w = D p + (diag K - 2 D) t, where the entries of w for ghosts and coarse dofs are
 * given. `sum` receives p^T D (t + w). */
void sweep_forward(const Splitting *K, int64_t low, int64_t high, const void *p, const void *t,
                   void *w, double *sum);

/* Set x <- x + alpha t, r <- r - alpha (t + w) and t <- 0. The first of the two `sums` receives
 * r^T D r. The real and the imaginary part of the second add up to |scale D r|^2, where `scale` has
 * one real number for each dof. */
void update(const Splitting *K, const void *alpha, const void *scale, void *t, const void *w,
            void *x, void *r, double *sums);
