/* The steps of an operator. Each acts on a batch of W cells or facets, one in each lane of `work`.
   A step is a struct of 8-byte fields, which operators/plan.py fills in this order. */
#include "simd.h"

typedef struct step {
    void (*run)(const struct step *, long batch, vec *work);
} step;

int lanes(void) { return W; }

void run(const step *const *steps, long count, vec *work, long first, long last) {
    for (long batch = first; batch < last; batch++)
        for (long s = 0; s < count; s++) steps[s]->run(steps[s], batch, work);
}

/* A sparse matrix with `width` rows for each entity. With no `start`, each row has one entry. */
typedef struct {
    step step;
    long entities, width, at;
    const int *start, *index;
    const double *value;
    double *x;
} restriction;

void gather(const restriction *s, long batch, vec *work) {
    const int *index = s->index;
    const double *value = s->value, *x = s->x;
    for (long lane = 0, width = s->width; lane < W; lane++) {
        long row = MIN(batch * W + lane, s->entities - 1) * width;
        double *out = (double *)(work + s->at) + lane;
        if (!s->start)
            for (long i = 0; i < width; i++) out[i * W] = value[row + i] * x[index[row + i]];
        else
            for (long i = 0; i < width; i++) {
                double sum = 0;
                for (int k = s->start[row + i]; k < s->start[row + i + 1]; k++)
                    sum += value[k] * x[index[k]];
                out[i * W] = sum;
            }
    }
}

void scatter(const restriction *s, long batch, vec *work) {
    const int *index = s->index;
    const double *value = s->value;
    double *x = s->x;
    for (long lane = 0, width = s->width; lane < MIN(W, s->entities - batch * W); lane++) {
        long row = (batch * W + lane) * width;
        const double *in = (double *)(work + s->at) + lane;
        if (!s->start)
            for (long i = 0; i < width; i++) x[index[row + i]] += value[row + i] * in[i * W];
        else
            for (long i = 0; i < width; i++)
                for (int k = s->start[row + i]; k < s->start[row + i + 1]; k++)
                    x[index[k]] += value[k] * in[i * W];
    }
}

/* Number q of an entity is data[base[entity] + q], and work[order[q]], where each entity has one of
   several orders. */
typedef struct {
    step step;
    long entities, length;
    const long *base, *orders, *which;
    double *data;
} transfer;

enum { LOAD, STORE, ADD };

INLINE void move(const transfer *s, long batch, vec *work, const int way) {
    long length = s->length, alike = length >= W && way != ADD;
    double *data[W];
    const long *order[W];
    for (long lane = 0; lane < W; lane++) {
        long entity = MIN(batch * W + lane, s->entities - 1);
        data[lane] = s->data + s->base[entity], order[lane] = s->orders + s->which[entity] * length;
        alike &= order[lane] == order[0];
    }
    for (long next = 0; alike && next < length; next += W) {
        long q = MIN(next, length - W);
        vec x[W];
        UNROLLED for (int j = 0; j < W; j++) x[j] = way == LOAD ? AT(data[j] + q) : work[order[0][q + j]];
        transpose(x);
        UNROLLED for (int j = W - 1; j >= 0; j--) /* A lane past the end repeats the last. */
            *(way == LOAD ? work + order[0][q + j] : (vec *)(data[j] + q)) = x[j];
    }
    for (long lane = 0; !alike && lane < (way == LOAD ? W : MIN(W, s->entities - batch * W)); lane++)
        for (long q = 0; q < length; q++) {
            double *inside = (double *)(work + order[lane][q]) + lane, *outside = data[lane] + q;
            if (way == LOAD) *inside = *outside;
            else *outside = way == STORE ? *inside : *outside + *inside;
        }
}

void load(const transfer *s, long batch, vec *work) { move(s, batch, work, LOAD); }
void store(const transfer *s, long batch, vec *work) { move(s, batch, work, STORE); }
void accumulate(const transfer *s, long batch, vec *work) { move(s, batch, work, ADD); }

/* out[p][i][j] = sum over l of table[i][l] in[p][l][j], added to out if `add`. The table's m rows
   are split as evenly as can be into runs of at most 12, and each run is stored transposed. */
typedef struct {
    step step;
    long m, k, pre, post, in, out, add;
    const double *table;
} contraction;

INLINE void rows(const contraction *s, vec *work, long first, const int count) {
    const long m = s->m, k = s->k, post = s->post, add = s->add;
    for (long p = 0; p < s->pre; p++)
        for (long j = 0; j < post; j++) {
            const vec *in = work + s->in + p * k * post + j;
            const double *table = s->table + first * k;
            vec sum[12], *out = work + s->out + (p * m + first) * post + j;
            UNROLLED for (int i = 0; i < count; i++) sum[i] = add ? out[i * post] : (vec){0};
            for (long l = 0; l < k; l++, table += count, in += post)
                UNROLLED for (int i = 0; i < count; i++) sum[i] += table[i] * *in;
            UNROLLED for (int i = 0; i < count; i++) out[i * post] = sum[i];
        }
}

void contract(const contraction *s, long batch, vec *work) {
    for (long first = 0, runs = (s->m + 11) / 12, count; runs; first += count, runs--)
#define ROWS(n) case n: rows(s, work, first, n); break;
        switch (count = (s->m - first + runs - 1) / runs) {
            ROWS(1) ROWS(2) ROWS(3) ROWS(4) ROWS(5) ROWS(6)
            ROWS(7) ROWS(8) ROWS(9) ROWS(10) ROWS(11) ROWS(12)
        }
}

/* The product with a sparse matrix, added to out if `add`. Its rows are sorted by length, so that
   branches are predicted: group g has counts[g] rows of lengths[g] entries. For each row, `index`
   has its number and then its columns. */
typedef struct {
    step step;
    long groups, in, out, add;
    const long *lengths, *counts;
    const int *index;
    const double *value;
} combination;

INLINE void sums(const combination *s, vec *work, long count, const long length, const int *index,
                 const double *value) {
    const vec *in = work + s->in;
    vec *out = work + s->out;
    for (long add = s->add; count > 0; count--, index += length + 1, value += length) {
        vec sum[4] = {add ? out[*index] : (vec){0}};
        long k = 0;
        for (; k + 4 <= length; k += 4)
            UNROLLED for (int j = 0; j < 4; j++) sum[j] += value[k + j] * in[index[k + j + 1]];
        for (; k < length; k++) sum[0] += value[k] * in[index[k + 1]];
        out[*index] = length < 4 ? sum[0] : (sum[0] + sum[1]) + (sum[2] + sum[3]);
    }
}

void combine(const combination *s, long batch, vec *work) {
    const int *index = s->index;
    const double *value = s->value;
    for (long g = 0; g < s->groups; g++) {
        long length = s->lengths[g], count = s->counts[g];
#define SUMS(n) case n: sums(s, work, count, n, index, value); break;
        switch (length) {
            SUMS(1) SUMS(2) SUMS(3) SUMS(4)
            default: sums(s, work, count, length, index, value);
        }
        index += count * (length + 1), value += count * length;
    }
}

typedef struct {
    step step;
    long at, count;
} range;

void clear(const range *s, long batch, vec *work) {
    for (long i = 0; i < s->count; i++) work[s->at + i] = (vec){0};
}
