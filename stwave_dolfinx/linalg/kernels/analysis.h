/* The order of elimination of a symmetric matrix, and the structure of its Cholesky factor L.
 * Terms follow T. A. Davis, Direct Methods for Sparse Linear Systems, SIAM, 2006. */

/* A symmetric CSR pattern. Step i eliminates the unknown order[i], and steps[order[i]] = i. */
typedef struct {
    int32_t size;
    const int64_t *offsets;
    const int32_t *columns, *order, *steps;
} Pattern;

/* Sort the unknowns by nested dissection with planes. Each unknown has an interval on each axis,
 * given as boxes[unknown][axis][low or high]. The intervals of coupled unknowns must overlap. */
void dissect(int32_t count, int32_t *unknowns, int32_t axes, const double *boxes);

/* Find each step's parent in the elimination tree, which is `size` for a root, and count the
 * entries below the diagonal in its column of L. `work` has room for `size` numbers. */
void elimination_tree(const Pattern *A, int32_t *parents, int32_t *counts, int32_t *work);

/* Find the place of each step in an order that keeps all subtrees together. `work` must hold
 * size + 1 zeros. */
void postorder(int32_t size, const int32_t *parents, int32_t *places, int32_t *work);

/* Mark the steps that start a front: a chain of steps whose columns are nearly alike. */
void mark_fronts(int32_t size, const int32_t *parents, const int32_t *counts, int32_t *is_first);

/* List for each front the later steps that its columns reach, in rising order. On entry,
 * ends[front] is where its list starts in `rows`, and on return where it ends. `work` must hold -1
 * for each front. */
void list_rows(const Pattern *A, const int32_t *front_of, const int32_t *parent_fronts,
               int64_t *ends, int32_t *rows, int32_t *work);
