/* The multifrontal factorisation A = L L^T, without conjugation and without pivoting.
 * If COMPLEX is 1, each value is two doubles. */

/* Front f eliminates the steps from firsts[f] to firsts[f + 1], which are coupled to the later
 * steps that `rows` lists from row_offsets[f] on. Its children are the last fronts before it that
 * have no parent yet. L is stored column by column from the diagonal down, with 1 / L_jj first. */
typedef struct {
    int32_t count;
    const int32_t *firsts, *children, *rows;
    const int64_t *row_offsets;
    const int32_t *order, *steps;
    const int64_t *offsets; /* the CSR pattern of A */
    const int32_t *columns;
} Fronts;

/* Compute L in `factor`, from the `values` of A on its pattern. Returns 0, or 1 at a pivot that has
 * no square root or no inverse. `front` has room for the largest front, `stack` for the updates
 * that wait, and `work` for a number per step and per front. `gemm` and `syrk` are BLAS's. */
int factorise(const Fronts *F, const double *values, double *factor, double *front, double *stack,
              int32_t *work, void *gemm, void *syrk);

/* vector <- A^-1 vector, in the order of the steps. `work` has room for a column of the largest
 * front. */
void solve(const Fronts *F, const double *factor, double *vector, double *work);

/* Replace the right-hand sides of at most 16 shots by their solutions. `real` and `imaginary` are
 * arrays [unknown][shot], in the order of the unknowns. `unknowns` lists the unknowns of each front
 * in turn, with 64 zeros before and after them. `work` holds 32 zeros for each row of the largest
 * front. */
void solve_batch(const Fronts *F, const double *factor, const int32_t *unknowns, int32_t shots,
                 double *real, double *imaginary, double *work);
