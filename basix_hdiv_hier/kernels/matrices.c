/* Element matrices, table^T D table. Entity e has its pointwise matrix D[entry][point] in row
   rows[e] of `data`, and adds to matrix targets[e] of `out`. */
#include "simd.h"
#include "gemm.h"
#include <math.h>

/* The tables of one argument, [variant][point][slot][ld]. Each entity has a variant, its local
   facet, and one of several orders of the points. The test function's orders are inverted. */
typedef struct {
    long functions, slots, ld;
    const double *tables;
    const long *variant, *orders, *which;
} argument;

/* D[test][trial] is `entry`, and D[trial][test] is `mirror`. Sorted by test slot. */
typedef struct {
    long test, trial, entry, mirror;
} term;

static int is_symmetric(const term *terms, long count, const double *d, long points) {
    for (const term *t = terms; t < terms + count; t++) {
        if (t->mirror < 0) return 0;
        if (t->mirror <= t->entry) continue;
        const double *x = d + t->entry * points, *y = d + t->mirror * points;
        double gap = 0, size = 0;
        for (long q = 0; q < points; q++) gap += fabs(x[q] - y[q]), size += fabs(x[q]);
        if (gap <= 1e-15 * size) continue;
        double diagonal[2] = {0, 0};
        for (const term *u = terms; u < terms + count; u++)
            if (u->test == u->trial && (u->test == t->test || u->test == t->trial))
                for (long q = 0; q < points; q++)
                    diagonal[u->test == t->test] += fabs(d[u->entry * points + q]);
        if (!(gap <= 1e-15 * sqrt(diagonal[0]) * sqrt(diagonal[1]))) return 0;
    }
    return 1;
}

/* By dense products, a few points at a time. `work` holds (DEPTH + test slots + test functions)
   rows like the trial function's. */
#define DEPTH 96
void dense(long first, long last, const long *rows, const long *targets, const double *data,
           long row_size, double *out, long out_size, long ld, const argument *test,
           const argument *trial, const term *terms, long count, long points, double *work) {
    long m = test->functions, n = trial->functions, ldu = trial->ld, slots = test->slots;
    long step = DEPTH / slots + 1;
    for (long e = first; e < last; e++) {
        const double *d = data + rows[e] * row_size;
        const double *v = test->tables + test->variant[e] * points * slots * test->ld;
        const double *all_u = trial->tables + trial->variant[e] * points * trial->slots * ldu;
        const long *point_of = test->orders + test->which[e] * points;
        const long *at_u = trial->orders + trial->which[e] * points;
        double *a = out + targets[e] * out_size, *half = work + step * slots * ldu;
        long upper = m > 4 * W && is_symmetric(terms, count, d, points);
        for (long start = 0; start < points; start += step) {
            long length = MIN(step, points - start);
            for (long p = 0; p < length; p++) {
                long q = point_of[start + p];
                const double *u = all_u + at_u[q] * trial->slots * ldu;
                for (const term *t = terms, *end; t < terms + count; t = end) {
                    for (end = t; end < terms + count && end->test == t->test;) end++;
                    double *row = work + (p * slots + t->test) * ldu;
                    long j = 0;
#define MIX(vectors) \
    for (; j + vectors * W <= ldu; j += vectors * W) { \
        vec sum[vectors] = {0}; \
        for (const term *s = t; s < end; s++) \
            UNROLLED for (int l = 0; l < vectors; l++) \
                sum[l] += d[s->entry * points + q] * AT(u + s->trial * ldu + j + l * W); \
        UNROLLED for (int l = 0; l < vectors; l++) AT(row + j + l * W) = sum[l]; \
    }
                    MIX(7) MIX(4) MIX(2) MIX(1)
                }
            }
            gemm(m, n, length * slots, v + start * slots * test->ld, 1, test->ld, work, ldu,
                 upper ? half : a, upper ? ldu : ld, start || !upper, upper);
        }
        for (long i = 0; i < m && upper; i++) {
            for (long j = i + 1; j < n; j++) half[j * ldu + i] = half[i * ldu + j];
            for (long j = 0; j < n; j += W) AT(a + i * ld + j) += AT(half + i * ldu + j);
        }
    }
}

/* By place from 0 to 3: an address, or bytes into the entity's D, the work space or its matrix. */
typedef struct {
    long place, offset;
} operand;

enum { PRODUCT, MOVE, SPARSE, TRANSPOSE };

/* PRODUCT is gemm. MOVE sets c[b[j]] = a[j] for j < n. SPARSE is a product in which a holds the
   values of a sparse matrix, and ai and ak are the addresses of its row starts and its columns.
   TRANSPOSE sets c[j][i] = b[i][j]. */
typedef struct {
    long kind, m, n, k, ai, ak, ldb, ldc, add;
    operand a, b, c;
} instruction;

static void sparse(const instruction *p, const double *a, const double *b, double *c) {
    const int *start = (const int *)p->ai, *index = (const int *)p->ak;
    long j = 0;
#define SPARSE_PANEL(vectors) \
    for (; j + vectors * W <= PADDED(p->n); j += vectors * W) \
        for (long i = 0; i < p->m; i++) { \
            vec sum[vectors], *row = (vec *)(c + i * p->ldc + j); \
            UNROLLED for (int l = 0; l < vectors; l++) sum[l] = p->add ? row[l] : (vec){0}; \
            for (long k = start[i]; k < start[i + 1]; k++) \
                UNROLLED for (int l = 0; l < vectors; l++) \
                    sum[l] += a[k] * AT(b + index[k] * p->ldb + j + l * W); \
            UNROLLED for (int l = 0; l < vectors; l++) row[l] = sum[l]; \
        }
    SPARSE_PANEL(8) SPARSE_PANEL(4) SPARSE_PANEL(2) SPARSE_PANEL(1)
}

/* By a list of products, which is how sum factorisation is written down. */
void factorised(long first, long last, const long *rows, const long *targets, const double *data,
                long row_size, double *out, long out_size, const instruction *program, long count,
                double *work) {
    for (long e = first; e < last; e++) {
        long base[] = {0, (long)(data + rows[e] * row_size), (long)work,
                       (long)(out + targets[e] * out_size)};
        for (const instruction *p = program; p < program + count; p++) {
            double *a = (double *)(base[p->a.place] + p->a.offset);
            double *b = (double *)(base[p->b.place] + p->b.offset);
            double *c = (double *)(base[p->c.place] + p->c.offset);
            if (p->kind == PRODUCT)
                gemm(p->m, p->n, p->k, a, p->ai, p->ak, b, p->ldb, c, p->ldc, p->add, 0);
            else if (p->kind == MOVE)
                for (long j = 0; j < p->n; j++) c[((const int *)b)[j]] = a[j];
            else if (p->kind == SPARSE) sparse(p, a, b, c);
            else
                for (long i = 0; i < p->m; i += W)
                    for (long j = 0; j < p->n; j++)
                        UNROLLED for (int l = 0; l < W; l++)
                            c[j * p->ldc + i + l] = i + l < p->m ? b[(i + l) * p->ldb + j] : 0;
        }
    }
}
