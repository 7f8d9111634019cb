/* Small matrix products with no packing, which BLAS would spend most of its time on. */
#define ROWS 6
#define VECTORS (W == 8 ? 4 : 2)

INLINE void tile(const int rows, const int vectors, long k, const double *a, long ai, long ak,
                 const double *b, long ldb, double *c, long ldc, long add) {
    vec sum[ROWS][8];
    UNROLLED for (int i = 0; i < rows; i++)
        UNROLLED for (int j = 0; j < vectors; j++)
            sum[i][j] = add ? AT(c + i * ldc + j * W) : (vec){0};
    for (; k > 0; k--, a += ak, b += ldb)
        UNROLLED for (int i = 0; i < rows; i++)
            UNROLLED for (int j = 0; j < vectors; j++)
                sum[i][j] += a[i * ai] * AT(b + j * W);
    UNROLLED for (int i = 0; i < rows; i++)
        UNROLLED for (int j = 0; j < vectors; j++)
            AT(c + i * ldc + j * W) = sum[i][j];
}

INLINE void panel(const int vectors, long m, long k, const double *a, long ai, long ak,
                  const double *b, long ldb, double *c, long ldc, long add) {
#define TILES(rows) \
    for (; m >= rows; m -= rows, a += rows * ai, c += rows * ldc) \
        tile(rows, vectors, k, a, ai, ak, b, ldb, c, ldc, add);
    TILES(ROWS) TILES(4) TILES(2) TILES(1)
}

/* c[i][j] = sum over l of a[i ai + l ak] b[l][j], added to c if `add`. Columns go in whole vectors,
   so b is read and c is written up to PADDED(n). With `upper`, the lower triangle may be left out. */
static __attribute__((noinline)) void gemm(long m, long n, long k, const double *a, long ai, long ak,
                                           const double *b, long ldb, double *c, long ldc, long add,
                                           long upper) {
    for (long l = 0; l < k || l == 0; l += 128, add = 1)
        for (long j = 0, vectors; j < n; j += vectors * W) {
            long left = PADDED(n - j) / W;
            vectors = left == VECTORS + 1 ? (left + 1) / 2 : MIN(left, VECTORS);
            long rows = upper ? MIN(m, j + vectors * W) : m;
#define PANEL(v) \
    if (v <= VECTORS && vectors == v) \
        panel(v, rows, MIN(128, k - l), a + l * ak, ai, ak, b + l * ldb + j, ldb, c + j, ldc, add);
            PANEL(1) PANEL(2) PANEL(3) PANEL(4)
        }
}
