/* The stiffness of spectral elements of degree 4 on hexahedra, by sum factorisation. Eight cells go
 * side by side, so that the compiler can use its vector registers. */

enum { N = 5, NODES = N * N * N, CELLS = 8 };
typedef double Nodal[N][N][N][CELLS];
#define EACH_NODE                   \
    for (int i = 0; i < N; i++)     \
        for (int j = 0; j < N; j++) \
            for (int k = 0; k < N; k++)
#define EACH_CELL _Pragma("omp simd") for (int c = 0; c < CELLS; c++)

/* y <- y + A x. For each group of cells, `dofs` is (nodes, cells) and `metric` (nodes, 6, cells),
 * with the entries 00, 01, 02, 11, 12, 22 of w |J| J^-1 J^-T. `slopes` is the derivative in 1D. */
void add_stiffness(int groups, const int *dofs, const double *metric, const double *slopes,
                   const double *x, double *y) {
    double D[N][N];
    for (int n = 0; n < N * N; n++) D[n / N][n % N] = slopes[n];
    for (int group = 0; group < groups; group++, dofs += NODES * CELLS) {
        Nodal u, first, second, third;
        for (int n = 0; n < NODES * CELLS; n++) ((double *)u)[n] = x[dofs[n]];
        EACH_NODE {
            EACH_CELL {
                double a = 0, b = 0, e = 0;
                for (int m = 0; m < N; m++) {
                    a += D[i][m] * u[m][j][k][c];
                    b += D[j][m] * u[i][m][k][c];
                    e += D[k][m] * u[i][j][m][c];
                }
                const double *g = metric + c;
                first[i][j][k][c] = g[0] * a + g[CELLS] * b + g[2 * CELLS] * e;
                second[i][j][k][c] = g[CELLS] * a + g[3 * CELLS] * b + g[4 * CELLS] * e;
                third[i][j][k][c] = g[2 * CELLS] * a + g[4 * CELLS] * b + g[5 * CELLS] * e;
            }
            metric += 6 * CELLS;
        }
        EACH_NODE EACH_CELL {
            double sum = 0;
            for (int m = 0; m < N; m++)
                sum += D[m][i] * first[m][j][k][c] + D[m][j] * second[i][m][k][c] +
                       D[m][k] * third[i][j][m][c];
            u[i][j][k][c] = sum;
        }
        for (int n = 0; n < NODES * CELLS; n++) y[dofs[n]] += ((double *)u)[n];
    }
}
