/* What a generated pointwise function may use. It is a step, as in steps.c. */
#include <math.h>

typedef struct {
    void *run;
    long points;
    const double *weights, *constants;
    const long *at;
} step;

#define LANEWISE(name, expression) \
    static inline vec v_##name(vec a, vec b) { \
        vec result; \
        for (int i = 0; i < W; i++) result[i] = expression; \
        return result; \
    }
#define UNARY(name) LANEWISE(name, name(a[i]))
UNARY(exp) UNARY(log) UNARY(sin) UNARY(cos) UNARY(tan) UNARY(asin) UNARY(acos) UNARY(atan)
UNARY(sinh) UNARY(cosh) UNARY(tanh) UNARY(erf) UNARY(sqrt)
LANEWISE(pow, pow(a[i], b[i]))
LANEWISE(atan2, atan2(a[i], b[i]))
LANEWISE(jn, jn(a[i], b[i]))
LANEWISE(yn, yn(a[i], b[i]))

INLINE vec where(mask c, vec a, vec b) { return (vec)((c & (mask)a) | (~c & (mask)b)); }
INLINE vec v_abs(vec a, vec b) { return (vec)((mask)a & ~(mask)SPLAT(-0.0)); }
INLINE vec v_min(vec a, vec b) { return where((a < b) | (b != b), a, b); }
INLINE vec v_max(vec a, vec b) { return where((a > b) | (b != b), a, b); }
