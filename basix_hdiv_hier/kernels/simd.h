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
