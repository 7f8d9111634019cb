/* Elimination within cell matrices, and products with the blocks that it leaves. */
#include "simd.h"
#include "gemm.h"
#include <math.h>
#include <string.h>

#define BLOCK 16
static const double COUNT[BLOCK] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};

/* Gauss-Jordan on the leading m unknowns of a[n][ld], with no pivoting. [[A, B], [C, D]] becomes
   [[1/A, B/A], [-C/A, D - C B/A]]. `work` holds BLOCK (2 ld + BLOCK) numbers. */
static void sweep(double *a, long n, long ld, long m, double *work) {
    double *row = work, *column = row + BLOCK * ld, *p = column + BLOCK * ld;
    for (long first = 0; first < m; first += BLOCK) {
        long size = MIN(BLOCK, m - first);
        memset(p, 0, BLOCK * BLOCK * sizeof(double));
        for (long j = 0; j < size; j += W) {
            mask inside;
            for (int lane = 0; lane < W; lane++) inside[lane] = -(j + lane < size);
            for (long i = 0; i < n; i++) {
                mask *entries = (mask *)(a + i * ld + first + j);
                AT(column + i * BLOCK + j) = -(vec)(*entries & inside), *entries &= ~inside;
            }
            for (long i = 0; i < size; i++) AT(p + i * BLOCK + j) = -AT(column + (first + i) * BLOCK + j);
        }
        for (long i = first; i < first + size; i++) a[i * ld + i] = 1;
        /* The pivot block's L U, and substitution with it. Its inverse would lose small pivots. */
        for (long k = size; k < BLOCK; k++) p[k * BLOCK + k] = 1;
        for (long k = 0; k < size; k++) {
            double *own = p + k * BLOCK, reciprocal = 1 / own[k];
            mask right[BLOCK / W];
            UNROLLED for (long j = 0; j < BLOCK; j += W) right[j / W] = AT(COUNT + j) > (double)k;
            for (double *other = own + BLOCK; other < p + size * BLOCK; other += BLOCK) {
                double factor = other[k] * reciprocal;
                UNROLLED for (long j = 0; j < BLOCK; j += W)
                    AT(other + j) -= factor * (vec)((mask)AT(own + j) & right[j / W]);
                other[k] = factor;
            }
            own[k] = reciprocal;
        }
        for (long j = 0; j < n; j += W) {
            vec x[BLOCK];
            UNROLLED for (int i = 0; i < BLOCK; i++) x[i] = i < size ? AT(a + (first + i) * ld + j) : (vec){0};
            UNROLLED for (int k = 0; k < BLOCK; k++)
                UNROLLED for (int i = k + 1; i < BLOCK; i++) x[i] -= p[i * BLOCK + k] * x[k];
            UNROLLED for (int k = BLOCK - 1; k >= 0; k--) {
                AT(row + k * ld + j) = x[k] *= p[k * BLOCK + k];
                UNROLLED for (int i = 0; i < k; i++) x[i] -= p[i * BLOCK + k] * x[k];
            }
        }
        gemm(n, n, size, column, BLOCK, 1, row, ld, a, ld, 1, 0);
        memcpy(a + first * ld, row, size * ld * sizeof(double));
    }
}

INLINE double sum_of(vec x) {
    double sum = 0;
    UNROLLED for (int lane = 0; lane < W; lane++) sum += x[lane];
    return sum;
}

INLINE void copy(double *to, const double *from, long n, double factor) {
    long j = 0;
    for (; j + W <= n; j += W) AT(to + j) = factor * AT(from + j);
    for (; j < n; j++) to[j] = factor * from[j];
}

/* y = A x and z = A^T x, for a square A whose rows and x are padded with zeros. */
static void both_products(const double *a, long n, long ld, const double *x, double *y, double *z) {
    memset(z, 0, PADDED(n) * sizeof(double));
    for (long i = 0; i < n; i++, a += ld) {
        vec sum = {0};
        for (long j = 0; j < n; j += W) sum += AT(a + j) * AT(x + j), AT(z + j) += x[i] * AT(a + j);
        y[i] = sum_of(sum);
    }
}

/* A store of m x n matrices, `size` doubles apart. PLAIN ones are transposed. The others are
   symmetric: a factor in a vector's room, then the W x W tiles of the upper triangle. */
enum { PLAIN, DOUBLE, SINGLE };
typedef struct {
    long format, m, n, size;
    double *data;
} store;
typedef float single __attribute__((vector_size(4 * W), aligned(4)));

static void put(const store *s, long number, const double *a, long ld, double sign) {
    double *to = s->data + number * s->size, largest = 0;
    long n = s->n, t = W;
    if (s->format == PLAIN) {
        for (long j = 0; j < n; j++)
            for (long i = 0; i < s->m; i++) to[j * s->m + i] = sign * a[i * ld + j];
        return;
    }
    for (long i = 0; i < n && s->format == SINGLE; i++) largest = fmax(largest, fabs(a[i * ld + i]));
    to[0] = largest > 0 ? largest : 1;
    for (long first = 0; first < n; first += W)
        for (long j = first; j < n; j += W) {
            vec factor = SPLAT(sign / to[0]);
            for (long lane = n - j; lane < W; lane++) factor[lane] = 0;
            for (long i = first; i < first + W; i++, t += W) {
                vec row = i < n ? factor * AT(a + i * ld + j) : (vec){0};
                if (s->format == DOUBLE) AT(to + t) = row;
                else *(single *)((float *)(to + W) + t - W) = __builtin_convertvector(row, single);
            }
        }
}

/* Matrices of a PLAIN or DOUBLE store, as out[matrix][row][PADDED(n)] with PADDED(m) rows. */
void unpack(const store *s, long count, const long *numbers, double *out) {
    long n = s->n, ld = PADDED(n);
    for (long c = 0; c < count; c++, out += PADDED(s->m) * ld) {
        const double *from = s->data + numbers[c] * s->size, *tile = from + W;
        if (s->format == PLAIN)
            for (long i = 0; i < s->m; i++)
                for (long j = 0; j < n; j++) out[i * ld + j] = from[j * s->m + i];
        else
            for (long first = 0; first < n; first += W)
                for (long j = first; j < n; j += W)
                    for (long i = first; i < first + W; i++, tile += W) {
                        AT(out + i * ld + j) = AT(tile);
                        if (j > first)
                            UNROLLED for (int l = 0; l < W; l++) out[(j + l) * ld + i] = tile[l];
                    }
    }
}

INLINE void symmetric_product(const double *from, long n, const double *x, double *y, const int format) {
    const char *tile = (const char *)(from + W);
    for (long first = 0; first < n; first += W) {
        vec sums[W] = {0};
        for (long j = first; j < n; j += W) {
            vec column[2] = {AT(y + j)}, other = j > first ? AT(x + j) : (vec){0};
            UNROLLED for (int i = 0; i < W; i++, tile += format == DOUBLE ? 8 * W : 4 * W) {
                __builtin_prefetch(tile + 4096);
                vec row = format == DOUBLE ? AT(tile) : __builtin_convertvector(*(single *)tile, vec);
                column[i % 2] += x[first + i] * row, sums[i] += other * row;
            }
            AT(y + j) = column[0] + column[1];
        }
        UNROLLED for (int i = 0; i < W; i++) y[first + i] += sum_of(sums[i]);
    }
}

/* A sparse matrix with a few rows for each cell. With no `start`, each row has one entry. */
typedef struct {
    const int *start, *index;
    const double *value;
} restriction;

INLINE void gather(const restriction *r, long row, long n, const double *x, double *to, double factor) {
    const int *index = r->index, *start = r->start;
    const double *value = r->value;
    for (long i = 0; i < n && !start; i++) to[i] = factor * value[row + i] * x[index[row + i]];
    for (long i = 0; i < n && start; i++) {
        double sum = 0;
        for (long k = start[row + i]; k < start[row + i + 1]; k++) sum += value[k] * x[index[k]];
        to[i] = factor * sum;
    }
}

INLINE void scatter(const restriction *r, long row, long n, const double *from, double *y) {
    const int *index = r->index, *start = r->start;
    const double *value = r->value;
    for (long i = 0; i < n && !start; i++) y[index[row + i]] += value[row + i] * from[i];
    for (long i = 0; i < n && start; i++)
        for (long k = start[row + i]; k < start[row + i + 1]; k++) y[index[k]] += value[k] * from[i];
}

/* y += target^T M source x, where M is matrix r for the cells from runs[r] to runs[r + 1].
   `work` holds 48 (PADDED(m) + PADDED(n)) numbers. */
typedef struct {
    const store *store;
    long count;
    const long *runs;
    const restriction *source, *target;
    double *work;
} product;

void products(const product *p, const double *x, double *y) {
    const store *s = p->store;
    long m = s->m, n = s->n, ld = PADDED(m), plain = s->format == PLAIN;
    double *out = p->work, *in = out + 48 * ld;
    for (long r = 0; r < p->count; r++)
        for (long c = p->runs[r], cells; c < p->runs[r + 1]; c += cells) {
            const double *from = s->data + r * s->size;
            cells = plain ? MIN(48, p->runs[r + 1] - c) : 1;
            gather(p->source, c * n, cells * n, x, in, plain ? 1 : from[0]);
            if (plain) gemm(cells, m, n, in, n, 1, from, m, out, ld, 0, 0);
            else {
                memset(out, 0, ld * sizeof(double));
                if (s->format == DOUBLE) symmetric_product(from, n, in, out, DOUBLE);
                else symmetric_product(from, n, in, out, SINGLE);
            }
            for (long i = 0; i < cells; i++) scatter(p->target, (c + i) * m, m, out + i * ld, y);
        }
}

/* How [[A, B], [C, D]] is taken from a matrix, and what is kept of eliminating the m unknowns of
   A. Unknown i is order[i] of the matrix, and its row is multiplied by signs[i]. */
typedef struct {
    long n, m, symmetric;
    const long *order;
    const double *signs;
    const char *multiplier;
    const store *inverse, *inward, *outward, *schur; /* 1/A, -(1/A) B, -C/A, D - C (1/A) B */
} elimination;

/* Eliminates in `count` matrices, whose results get the numbers from `first`. The `fixed` unknowns
   get the identity's rows and columns. Each matrix also gives a row of `notes`: each unknown's
   size, which is its diagonal entry or for a multiplier about that of its Schur complement; the
   diagonal of 1/A; the relative error of a solve with 1/A; and the relative asymmetry.
   `work` holds (n + m + 2 BLOCK + 6) PADDED(n) + BLOCK^2 numbers. */
void eliminate(const elimination *e, long first, long count, const double *matrices, long size,
               long given_ld, const char *fixed, double *notes, double *work) {
    long n = e->n, m = e->m, ld = PADDED(n);
    double *a = work, *original = a + n * ld, *x = original + m * ld;
    double *y = x + ld, *z = y + ld, *w = z + ld;
    for (long c = first; c < first + count; c++, matrices += size, fixed += n, notes += n + m + 2) {
        for (long j = 0, end; j < n; j = end) {
            for (end = j + 1; end < n && e->order[end] == e->order[end - 1] + 1;) end++;
            for (long i = 0; i < n; i++)
                copy(a + i * ld + j, matrices + e->order[i] * given_ld + e->order[j], end - j, e->signs[i]);
        }
        for (long i = 0; i < n; i++) {
            for (long j = n; j < ld; j++) a[i * ld + j] = 0;
            notes[i] = fabs(a[i * ld + i]);
        }
        for (long i = 0; i < n; i++) {
            if (e->multiplier[i] || notes[i] == 0)
                for (long j = 0; j < n; j++)
                    if (!e->multiplier[j] && a[j * ld + j] != 0)
                        notes[i] += fabs(a[i * ld + j] / a[j * ld + j] * a[j * ld + i]);
            w[i] = notes[i] > 0 ? sqrt(notes[i]) : 1, x[i] = (1 + i * i * 37 % 101 / 101.0) / w[i];
        }
        memset(x + n, 0, (ld - n) * sizeof(double));
        both_products(a, n, ld, x, y, z);
        double asymmetry = 0, error = 0;
        for (long i = 0; i < n; i++) asymmetry += fabs(y[i] - z[i]) / w[i] / n;

        for (long i = 0; i < n; i++)
            if (fixed[i])
                for (long j = 0; j < n; j++) a[i * ld + j] = a[j * ld + i] = i == j ? w[i] * w[i] : 0;
        memcpy(original, a, m * ld * sizeof(double));
        sweep(a, n, ld, m, w + ld);
        put(e->inverse, c, a, ld, 1), put(e->schur, c, a + m * ld + m, ld, 1);
        if (e->inward) put(e->inward, c, a + m, ld, -1), put(e->outward, c, a + m * ld, ld, 1);
        /* The same for a symmetric matrix, but not a product with 1/A, which loses digits. */
        for (long i = 0; e->inward && e->symmetric && i < m; i++)
            copy(e->outward->data + c * e->outward->size + i * (n - m), a + i * ld + m, n - m, -1);

        for (long i = 0; i < ld; i++) x[i] = i < m ? x[i] * w[i] * w[i] : 0, y[i] = 0;
        both_products(a, m, ld, x, y, z);
        both_products(original, m, ld, y, w, z);
        for (long i = 0; i < m; i++) notes[n + i] = a[i * ld + i], error += fabs(w[i] / x[i] - 1) / m;
        for (long i = m; i < n; i++) /* Near a cell's resonance, what is kept grows and cancels. */
            if (!e->inward && !fixed[i] && notes[i] > 0 && fabs(a[i * ld + i]) > 1e6 * notes[i]) error = 1;
        notes[n + m] = error, notes[n + m + 1] = asymmetry;
    }
}

/* Stores one matrix that was found in another way. */
void overwrite(const store *s, long number, const double *a, long ld) { put(s, number, a, ld, 1); }
