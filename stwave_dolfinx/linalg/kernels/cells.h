/* Products with an integral over hexahedra, by sum factorisation, and the steps of conjugate
 * gradients with a diagonal preconditioner.
 *
 * The macros NODES and POINTS count the nodes and the quadrature points along one axis. COLLOCATED
 * says that they are the same, and COMPONENTS is the size of the field. SINGLE chooses the precision.
 * A vector has a row of eight reals for each dof: four complex systems, or eight real vectors.
 *
 * At a point, the "slot" 4 c holds the component c, and the next three its reference gradient. */

/* The tensor D of one integral. Its row a has the slots columns[offsets[a] : offsets[a + 1]], whose
 * values are those of the same range of `entries`. The entries follow the upper triangle row by
 * row. `values` is the array (cells / width, POINTS * POINTS, count, POINTS, width). `weights` is
 * one row of a vector. */
typedef struct {
    int32_t count;
    const int32_t *offsets, *columns, *entries;
    const void *values, *weights;
} Tensor;

/* Cells that have the same tensors. `nodes` is the array (cells / width, NODES ^ 3, width).
 * `basis` is (POINTS, NODES), and `slopes` (POINTS, POINTS) differentiates at the points. */
typedef struct {
    int64_t cells;
    int32_t count, has_gradients;
    const Tensor *tensors;
    const int32_t *nodes;
    const void *basis, *slopes;
} Group;

/* The number of cells that go side by side in one register. */
int32_t width(void);

/* y <- y + sum of weights B^T D B x. */
void add_product(const Group *group, const void *x, void *y);

/* x <- x + alpha p, and then p <- inverses r + beta p and q <- diagonal p, in the first rows. */
void direction(int64_t rows, const void *alpha, const void *beta, const void *inverses,
               const void *diagonal, const void *r, void *x, void *p, void *q);

/* sum <- p^T q, as four complex numbers. */
void dot(int64_t rows, const void *p, const void *q, double *sum);

/* r <- r - alpha q. `sums` gets r^T inverses r, and then the squares of the parts of scale r. */
void update(int64_t rows, const void *alpha, const void *inverses, const void *scale, const void *q,
            void *r, double *sums);
