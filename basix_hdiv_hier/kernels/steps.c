/* The steps of an operator. Each acts on a batch of W cells or facets, one in each lane of `work`.
   A step is a struct of 8-byte fields, which operators/plan.py fills in this order. */
#include "simd.h"

typedef struct step {
    void (*run)(const struct step *, long batch, vec *work);
} step;

int lanes(void) { return W; }

void run(const step *const *steps, long count, long first, long last, vec *work) {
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

/* Point q of slot i is data[base[entity] + offset[i] + q], and work[at[i] + order[q]], where each
   entity has one of several orders. */
typedef struct {
    step step;
    long entities, slots, points;
    const long *at, *offset, *base, *orders, *which;
    double *data;
} transfer;

enum { LOAD, STORE, ADD };

INLINE void move(const transfer *s, long batch, vec *work, const int way) {
    long points = s->points, alike = points >= W && way != ADD;
    double *data[W];
    const long *order[W];
    for (long lane = 0; lane < W; lane++) {
        long entity = MIN(batch * W + lane, s->entities - 1);
        data[lane] = s->data + s->base[entity], order[lane] = s->orders + s->which[entity] * points;
        alike &= order[lane] == order[0];
    }
    for (long i = 0; i < s->slots; i++) {
        vec x[W], *own = work + s->at[i];
        long offset = s->offset[i];
        for (long next = 0; alike && next < points; next += W) {
            long q = MIN(next, points - W);
            UNROLLED for (int j = 0; j < W; j++) x[j] = way == LOAD ? AT(data[j] + offset + q) : own[order[0][q + j]];
            transpose(x);
            UNROLLED for (int j = W - 1; j >= 0; j--) /* A lane past the end repeats the last. */
                *(way == LOAD ? own + order[0][q + j] : (vec *)(data[j] + offset + q)) = x[j];
        }
        for (long lane = 0; !alike && lane < (way == LOAD ? W : MIN(W, s->entities - batch * W)); lane++)
            for (long q = 0; q < points; q++) {
                double *inside = (double *)(own + order[lane][q]) + lane, *outside = data[lane] + offset + q;
                if (way == LOAD) *inside = *outside;
                else *outside = way == STORE ? *inside : *outside + *inside;
            }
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

/* The product with a sparse matrix of m rows, added to out if `add`. */
typedef struct {
    step step;
    long m, in, out, add;
    const int *start, *index;
    const double *value;
} combination;

void combine(const combination *s, long batch, vec *work) {
    const vec *in = work + s->in;
    const int *index = s->index;
    const double *value = s->value;
    for (long i = 0, k = 0; i < s->m; i++) {
        vec sum[4] = {s->add ? work[s->out + i] : (vec){0}};
        long end = s->start[i + 1];
        for (; k + 4 <= end; k += 4)
            UNROLLED for (int j = 0; j < 4; j++) sum[j] += value[k + j] * in[index[k + j]];
        for (; k < end; k++) sum[0] += value[k] * in[index[k]];
        work[s->out + i] = (sum[0] + sum[1]) + (sum[2] + sum[3]);
    }
}

typedef struct {
    step step;
    long at, count;
} range;

void clear(const range *s, long batch, vec *work) {
    for (long i = 0; i < s->count; i++) work[s->at + i] = (vec){0};
}
