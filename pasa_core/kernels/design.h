/* A batch's design matrix X, and the small tools that all the numeric kernels share.
 *
 * X is never written out. It is read from the caller's columns, a tile of rows at a time. The order
 * of every sum is fixed, so equal input gives equal bits. */
#include <stddef.h>
#include <stdint.h>

/* LANES is how many doubles the processor's vectors hold. */
#if defined(__AVX512F__)
enum { LANES = 8 };
#elif defined(__AVX2__)
enum { LANES = 4 };
#else
enum { LANES = 2 };
#endif

enum {
    /* Inner loops keep a grid of DOWN x ACROSS vectors of sums, which fills the registers. */
    DOWN = 4,
    ACROSS = 3,
    /* The doubles in one row of that grid. */
    STRIP = ACROSS * LANES,
    /* The rows that are read at a time, which is a whole number of strips for any LANES. */
    TILE = 384,
    /* The distance between a tile's columns. The gap keeps them in different cache sets. */
    PITCH = TILE + 8,
};

typedef double Vector __attribute__((vector_size(LANES * 8), aligned(8), may_alias));
typedef ptrdiff_t Index;

/* Column 0 is the constant. Column j < dense is raw[j - 1][i] - centre[j].
 * Each of the other terms gives row i one entry: scales[t * rows + i], or 1 if there are no
 * scales, in column cells[t * rows + i]. */
typedef struct {
    Index rows, dense, terms, width;
    const double *const *raw, *centre, *scales;
    const int32_t *cells;
} Design;

/* EACH counts from 0 to n - 1, and UNROLLED does so with its body written out. AT is the vector
 * that starts at a pointer. An INPUT or OUTPUT array overlaps no other. */
#define EACH(i, n) for (Index i = 0; i < (n); i++)
#define UNROLLED(i, n) _Pragma("GCC unroll 4") EACH (i, n)
#define AT(pointer) (*(Vector *)(pointer))
#define INLINE static inline __attribute__((always_inline))
#define INPUT const double *restrict
#define OUTPUT double *restrict

INLINE Index least(Index a, Index b) {
    return a < b ? a : b;
}

INLINE Index rounded_up(Index a, Index unit) {
    return (a + unit - 1) / unit * unit;
}

/* Row i's value in dense column j. */
INLINE double entry(const Design *x, Index j, Index i) {
    return x->raw[j - 1][i] - x->centre[j];
}

/* The column of row i's one entry for term t, and that entry's size. */
INLINE Index column_of(const Design *x, Index t, Index i) {
    return x->cells[t * x->rows + i];
}

INLINE double scale(const Design *x, Index t, Index i) {
    return x->scales ? x->scales[t * x->rows + i] : 1;
}

INLINE double total(Vector v) {
    double sum = 0;
    EACH (lane, LANES) {
        sum += v[lane];
    }
    return sum;
}

/* The dot product. It keeps several sums, so that no addition waits for the one before. */
INLINE double dot(const double *a, const double *b, Index count) {
    Vector sums[DOWN] = {0};
    Index i = 0;
    for (; i + DOWN * LANES <= count; i += DOWN * LANES) {
        UNROLLED (k, DOWN) {
            sums[k] += AT(a + i + k * LANES) * AT(b + i + k * LANES);
        }
    }
    double sum = total((sums[0] + sums[1]) + (sums[2] + sums[3]));
    for (; i < count; i++) {
        sum += a[i] * b[i];
    }
    return sum;
}
