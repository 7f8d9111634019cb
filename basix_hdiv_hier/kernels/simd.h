/* Vectors of W doubles, in the dialect that GCC and Clang share. */
#if defined(__AVX512F__)
#define W 8
#elif defined(__AVX__)
#define W 4
#else
#define W 2
#endif

typedef double vec __attribute__((vector_size(8 * W), aligned(8)));
typedef long mask __attribute__((vector_size(8 * W), aligned(8)));

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")
#define AT(pointer) (*(vec *)(pointer))
#define SPLAT(number) ((number) - (vec){0})
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define PADDED(n) (((n) + W - 1) / W * W)

INLINE void transpose(vec *x) {
#ifdef __clang__
    for (int i = 0; i < W; i++)
        for (int j = 0; j < i; j++) {
            double entry = x[i][j];
            x[i][j] = x[j][i], x[j][i] = entry;
        }
#else
    UNROLLED for (int bit = 1; bit < W; bit *= 2) {
        mask low, high;
        UNROLLED for (int j = 0; j < W; j++) low[j] = j & bit ? W + j - bit : j, high[j] = low[j] + bit;
        UNROLLED for (int i = 0; i < W; i++)
            if (!(i & bit)) {
                vec a = x[i], b = x[i + bit];
                x[i] = __builtin_shuffle(a, b, low), x[i + bit] = __builtin_shuffle(a, b, high);
            }
    }
#endif
}
