/* Sums of R^T A S over blocks, as a sparse matrix in compressed rows. R and S are sparse. */
#include "simd.h"
#include <stdlib.h>
#include <string.h>

/* Sorts keys that are mostly in runs already, by merging those. `spare` is as long. */
static long *sorted(long *keys, long *spare, long n) {
    for (;;) {
        long runs = 0;
        for (long first = 0, middle, last; first < n; first = last, runs++) {
            for (middle = first + 1; middle < n && keys[middle - 1] <= keys[middle];) middle++;
            if (first == 0 && middle == n) return keys;
            for (last = MIN(middle + 1, n); last < n && keys[last - 1] <= keys[last];) last++;
            for (long i = first, j = middle, k = first; k < last; k++)
                spare[k] = j == last || (i < middle && keys[i] <= keys[j]) ? keys[i++] : keys[j++];
        }
        long *result = spare;
        spare = keys, keys = result;
        if (runs <= 1) return keys;
    }
}

/* The pattern. Row r lies in the blocks blocks[row_start[r]...], and block b has the columns
   columns[block_start[b]...]. An empty row r < owned gets the column diagonal + r.
   Without `index`, fills `start`, and `twin` with the first of each run of rows that are alike.
   `work` holds twice the most columns, with repeats, of a row's blocks. */
void pattern(long rows, const int *row_start, const int *blocks, const long *block_start,
             const int *columns, long diagonal, long owned, long *start, int *twin, int *index,
             long *work) {
    for (long r = 0; r < rows; r++) {
        const int *own = blocks + row_start[r];
        long count = row_start[r + 1] - row_start[r], n = 0, distinct = 0;
        if (r && count && count == row_start[r] - row_start[r - 1] &&
            !memcmp(own, own - count, count * sizeof(int))) {
            distinct = start[r] - start[r - 1], twin[r] = twin[r - 1];
            if (index) memcpy(index + start[r], index + start[r - 1], distinct * sizeof(int));
        } else {
            for (long b = 0; b < count; b++)
                for (long k = block_start[own[b]]; k < block_start[own[b] + 1]; k++)
                    work[n++] = columns[k];
            if (!n && r < owned) work[n++] = diagonal + r;
            long *keys = sorted(work, work + n, n);
            for (long k = 0; k < n; k++)
                if (!k || keys[k] != keys[k - 1]) {
                    if (index) index[start[r] + distinct] = keys[k];
                    distinct++;
                }
            twin[r] = r;
        }
        start[r + 1] = start[r] + distinct;
    }
}

/* The entries of R or S, with `width` rows for each block. */
typedef struct {
    long width;
    const int *start, *index;
    const double *value;
} restriction;

/* One block's entries by rising index: each key is the index, then the entry's number. */
static long *by_index(const restriction *r, long block, long *keys, int *local, long *count) {
    const int *start = r->start + block * r->width;
    *count = start[r->width] - start[0];
    for (long i = 0; i < r->width; i++)
        for (long k = start[i]; k < start[i + 1]; k++)
            keys[k - start[0]] = (long)r->index[k] << 32 | (k - start[0]), local[k - start[0]] = i;
    return sorted(keys, keys + *count, *count);
}

/* Each block's indices, sorted and without repeats. No block has more than `most` entries. */
void distinct(const restriction *r, long blocks, long most, long *start, int *index) {
    long *keys = malloc(2 * most * sizeof(long) + 1), count, n = 0;
    int *local = malloc(most * sizeof(int) + 1);
    for (long b = 0; b < blocks; start[++b] = n) {
        long *order = by_index(r, b, keys, local, &count);
        for (long k = 0; k < count; k++)
            if (!k || order[k] >> 32 != order[k - 1] >> 32) index[n++] = order[k] >> 32;
    }
    free(keys), free(local);
}

/* Adds `count` blocks. Block blocks[e] has the matrix number which[e]. */
void insert(long count, const long *blocks, const long *which, const double *matrices, long size,
            long ld, const restriction *test, const restriction *trial, long most,
            const long *start, const int *twin, const int *index, double *data) {
    long *keys = malloc(4 * most * sizeof(long) + 1), m, n;
    int *local = malloc(4 * most * sizeof(int) + 1), *source = local + 2 * most, *position = source + most;
    double *factor = malloc((most + ld) * sizeof(double)), *sum = factor + most;
    for (long e = 0; e < count; e++) {
        const double *a = matrices + which[e] * size;
        const long *rows = by_index(test, blocks[e], keys, local, &m);
        const long *columns = by_index(trial, blocks[e], keys + 2 * most, local + most, &n);
        const double *left = test->value + test->start[blocks[e] * test->width];
        const double *right = trial->value + trial->start[blocks[e] * trial->width];
        for (long k = 0; k < n; k++)
            source[k] = local[most + (int)columns[k]], factor[k] = right[(int)columns[k]];
        for (long k = 0, known = -1; k < m;) {
            long row = rows[k] >> 32;
            for (long j = 0; j < trial->width; j++) sum[j] = 0;
            for (; k < m && rows[k] >> 32 == row; k++) {
                const double *line = a + local[(int)rows[k]] * ld, weight = left[(int)rows[k]];
                long j = 0;
                for (; j + W <= trial->width; j += W) AT(sum + j) += weight * AT(line + j);
                for (; j < trial->width; j++) sum[j] += weight * line[j];
            }
            if (twin[row] != known)
                for (long j = 0, p = 0; j < n; position[j++] = p)
                    while (index[start[row] + p] < columns[j] >> 32) p++;
            known = twin[row];
            double *out = data + start[row];
            for (long j = 0; j < n; j++) out[position[j]] += factor[j] * sum[source[j]];
        }
    }
    free(keys), free(local), free(factor);
}
