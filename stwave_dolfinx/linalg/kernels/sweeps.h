/* One step of conjugate gradients for LANES complex systems at once. docs/method.md, (18) to (21).
 *
 * A vector holds LANES complex numbers for each dof. So does each weight, coefficient and sum. If
 * SINGLE is 1, all that `void` points to are floats, and else doubles. */

/* Real matrices on one CSR pattern, with `width` values for each entry and as many weights. A
 * width of 0 stands for one complex matrix for each lane. */
typedef struct {
    int32_t width;
    const int64_t *offsets;
    const int32_t *columns;
    const void *values, *weights;
} Part;

/* L is the sum of the parts. Its row i has columns below i, and columns from `rows` on, which stand
 * for ghosts and coarse dofs. The vectors are D and diag K - 2 D. */
typedef struct {
    int64_t rows;
    int32_t count;
    const Part *parts;
    const void *pivots, *excess;
} Splitting;

/* A sweep takes the rows from `low` to before `high`, so that ranks can exchange between two. */

/* p <- r + beta p, and t solves (D + L^T) t = D p. The caller has zeroed t, whose other entries
 * receive those of L^T t. */
void sweep_backward(const Splitting *K, int64_t low, int64_t high, const void *beta, const void *r,
                    void *p, void *t);

/* w solves (D + L) w = D p + (diag K - 2 D) t, with its other entries given.
 * The sum is p^T D (t + w). */
void sweep_forward(const Splitting *K, int64_t low, int64_t high, const void *p, const void *t,
                   void *w, double *sum);

/* x <- x + alpha t, r <- r - alpha (t + w), t <- 0. The first sum is r^T D r. The two parts of the
 * second add up to |scale D r|^2, with one real scale for each dof. */
void update(const Splitting *K, const void *alpha, const void *scale, void *t, const void *w,
            void *x, void *r, double *sums);
