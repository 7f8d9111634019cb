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

/* A sparse matrix with `width` rows for each entity. For `gather` and `scatter` it is stored by rows.
   For `pick` and `place` each row has one entry, index[batch][row][lane], and the values of a
   batch's row are the vector number start[batch][row] of `value`. */
typedef struct {
    step step;
    long entities, width, at;
    const int *start, *index;
    const double *value;
    double *x;
} restriction;

void gather(const restriction *s, long batch, vec *work) {
    for (long lane = 0, width = s->width; lane < W; lane++) {
        const int *start = s->start + MIN(batch * W + lane, s->entities - 1) * width;
        double *out = (double *)(work + s->at) + lane;
        for (long i = 0; i < width; i++) {
            double sum = 0;
            for (int k = start[i]; k < start[i + 1]; k++) sum += s->value[k] * s->x[s->index[k]];
            out[i * W] = sum;
        }
    }
}

void scatter(const restriction *s, long batch, vec *work) {
    for (long lane = 0, width = s->width; lane < MIN(W, s->entities - batch * W); lane++) {
        const int *start = s->start + (batch * W + lane) * width;
        const double *in = (double *)(work + s->at) + lane;
        for (long i = 0; i < width; i++)
            for (int k = start[i]; k < start[i + 1]; k++) s->x[s->index[k]] += s->value[k] * in[i * W];
    }
}

void pick(const restriction *s, long batch, vec *work) {
    const int *which = s->start + batch * s->width, *index = s->index + batch * s->width * W;
    const double *x = s->x;
    const vec *values = (const vec *)s->value;
#define ENTRY(lane, index) x[index[lane]]
    for (vec *out = work + s->at, *end = out + s->width; out < end; index += W)
        *out++ = values[*which++] * (vec){LANES(ENTRY, index)};
}

void place(const restriction *s, long batch, vec *work) {
    const int *which = s->start + batch * s->width, *index = s->index + batch * s->width * W;
    const vec *values = (const vec *)s->value;
    double *x = s->x;
    long count = s->entities - batch * W;
    for (vec *in = work + s->at, *end = in + s->width; in < end; index += W) {
        vec product = values[*which++] * *in++;
        UNROLLED for (int lane = 0; lane < W; lane++)
            if (lane < count) x[index[lane]] += product[lane];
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
    /* A plan reads more arrays in turn than the processor can foresee. */
    __builtin_prefetch(s->base + (batch + 4) * W), __builtin_prefetch(s->which + (batch + 4) * W);
    UNROLLED for (long lane = 0; lane < W; lane++) {
        __builtin_prefetch(s->data + s->base[MIN((batch + 1) * W + lane, s->entities - 1)]);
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

/* For each of some lines, out[i] = sum over l of table[i][l] in[l], added to out if `add`. Line j
   has its entries `stride` apart, from work[lines[2 j]] and work[lines[2 j + 1]]. The table has m
   rows and is stored transposed. Lines go `abreast` at a time, to fill the registers. The last may
   be repeated to that end. */
typedef struct {
    step step;
    long k, stride, add, count;
    const int *lines;
    const double *table;
} contraction;

INLINE void tiles(const contraction *s, vec *work, const int m, const int abreast) {
    const long k = s->k, stride = s->stride, add = s->add;
    for (const int *line = s->lines, *end = line + 2 * s->count; line < end; line += 2 * abreast) {
        const double *table = s->table;
        vec sum[12], x[4], *in[4], *out[4];
        UNROLLED for (int j = 0; j < abreast; j++) in[j] = work + line[2 * j], out[j] = work + line[2 * j + 1];
        UNROLLED for (int e = 0; e < m * abreast; e++) sum[e] = (vec){0};
        for (long l = 0; l < k * stride; l += stride, table += m) {
            UNROLLED for (int j = 0; j < abreast; j++) x[j] = in[j][l];
            UNROLLED for (int e = 0; e < m * abreast; e++) sum[e] += table[e / abreast] * x[e % abreast];
        }
        if (add) UNROLLED for (int e = 0; e < m * abreast; e++) sum[e] += out[e % abreast][e / abreast * stride];
        UNROLLED for (int e = 0; e < m * abreast; e++) out[e % abreast][e / abreast * stride] = sum[e];
    }
}

#define CONTRACT(m, abreast) \
    void contract_##m##_##abreast(const contraction *s, long batch, vec *work) { tiles(s, work, m, abreast); }
CONTRACT(1, 4) CONTRACT(2, 4) CONTRACT(3, 3) CONTRACT(4, 2) CONTRACT(5, 2) CONTRACT(6, 2)

/* The product with a sparse matrix, added to out if `add`. It is cut into panels of m rows, which
   are dense in their columns. For each, `index` has the number of columns, the rows and then the
   columns, and `value` has the entries column by column. */
typedef struct {
    step step;
    long panels, in, out, add;
    const int *index;
    const double *value;
} combination;

INLINE void panels(const combination *s, vec *work, const int m) {
    const int abreast = m <= 6 ? 2 : 1, *index = s->index;
    const double *value = s->value;
    const vec *in = work + s->in;
    vec *out = work + s->out;
    for (long count = s->panels, add = s->add; count > 0; count--) {
        const int *rows = index + 1, *end = rows + m + *index;
        vec sum[12];
        UNROLLED for (int e = 0; e < m * abreast; e++) sum[e] = (vec){0};
        for (index = rows + m; index + abreast <= end; index += abreast, value += m * abreast)
            UNROLLED for (int e = 0; e < m * abreast; e++) sum[e] += value[e] * in[index[e / m]];
        for (; abreast > 1 && index < end; index++, value += m)
            UNROLLED for (int i = 0; i < m; i++) sum[i] += value[i] * in[*index];
        UNROLLED for (int e = m; e < m * abreast; e++) sum[e % m] += sum[e];
        if (add) UNROLLED for (int i = 0; i < m; i++) sum[i] += out[rows[i]];
        UNROLLED for (int i = 0; i < m; i++) out[rows[i]] = sum[i];
    }
}

#define COMBINE(m) void combine_##m(const combination *s, long batch, vec *work) { panels(s, work, m); }
COMBINE(1) COMBINE(2) COMBINE(3) COMBINE(4) COMBINE(6) COMBINE(8) COMBINE(12)

typedef struct {
    step step;
    long at, count;
} range;

void clear(const range *s, long batch, vec *work) {
    for (long i = 0; i < s->count; i++) work[s->at + i] = (vec){0};
}
