/* Products with a batch's design matrix X. pasa_core/data/design.py states the same in NumPy.
 *
 * BLAS is built for square matrices, and reaches a third of the processor's speed on a few
 * columns and many rows. These loops also centre as they read, so X is never written out.
 * The order of every sum is fixed, so equal input gives equal bits.
 */
#include <stddef.h>
#include <stdint.h>

#if defined(__AVX512F__)
enum { LANES = 8, ACROSS = 4 };
#elif defined(__AVX2__)
enum { LANES = 4, ACROSS = 2 };
#else
enum { LANES = 2, ACROSS = 2 };
#endif
enum { DOWN = 4, TILE = 512, PITCH = TILE + 8 }; /* The pitch keeps columns in different cache sets. */

typedef double Vector __attribute__((vector_size(LANES * 8), aligned(8), may_alias));
typedef ptrdiff_t Index;

/* Column 0 is the constant. Column j < dense is raw[(j - 1) * stride + i] - centre[j].
 * Each of the other terms gives row i one entry: scales[t * rows + i], or 1 if there are no
 * scales, in column cells[t * rows + i]. */
typedef struct {
    Index rows, dense, terms, width, stride;
    const double *raw, *centre, *scales;
    const int32_t *cells;
} Design;

#define EACH(i, n) for (Index i = 0; i < (n); i++)
#define UNROLLED(i, n) _Pragma("GCC unroll 4") EACH(i, n)
#define TILES(x, start, count) \
    for (Index start = 0, count; (count = least(TILE, (x)->rows - start)) > 0; start += TILE)
#define AT(pointer) (*(Vector *)(pointer))

#include "likelihood.h"

static inline Index least(Index a, Index b) { return a < b ? a : b; }
static inline Index padded(const Design *x) { return (x->dense + DOWN - 1) / DOWN * DOWN; }
static inline const double *column(const Design *x, Index j) { return x->raw + (j - 1) * x->stride; }
static inline Index cell(const Design *x, Index t, Index i) { return x->cells[t * x->rows + i]; }

static inline double scale(const Design *x, Index t, Index i) {
    return x->scales ? x->scales[t * x->rows + i] : 1;
}

static inline double total(Vector v) {
    double sum = 0;
    EACH(lane, LANES) sum += v[lane];
    return sum;
}

/* Centred columns, each times the tile's first, which the caller has filled. Padding is 0. */
static void fill_tile(const Design *x, Index start, Index count, double *restrict tile) {
    for (Index j = 1; j < x->dense; j++) {
        const double *restrict raw = column(x, j) + start, centre = x->centre[j];
        EACH(i, count) tile[j * PITCH + i] = (raw[i] - centre) * tile[i];
    }
    if (start == 0 || count < TILE)
        EACH(j, padded(x)) for (Index i = j < x->dense ? count : 0; i < TILE; i++) tile[j * PITCH + i] = 0;
}

Index scratch_size(const Design *x) { return padded(x) * (PITCH + padded(x)) + TILE; }

static void times_tile(const Design *x, Index start, Index count, const double *beta, double *restrict out) {
    EACH(i, count) out[i] = beta[0];
    for (Index j = 1; j < x->dense; j++) {
        const double *restrict raw = column(x, j) + start, centre = x->centre[j], b = beta[j];
        EACH(i, count) out[i] += b * (raw[i] - centre);
    }
    EACH(t, x->terms) EACH(i, count) out[i] += scale(x, t, start + i) * beta[cell(x, t, start + i)];
}

/* out = X beta */
void times_vector(const Design *x, const double *beta, double *restrict out) {
    TILES(x, start, count) times_tile(x, start, count, beta, out + start);
}

static double centred_dot(const double *a, double centre, const double *b, Index count) {
    Vector sums[DOWN] = {0};
    Index i = 0;
    for (; i + DOWN * LANES <= count; i += DOWN * LANES)
        UNROLLED(k, DOWN) sums[k] += (AT(a + i + k * LANES) - centre) * AT(b + i + k * LANES);
    double sum = total((sums[0] + sums[1]) + (sums[2] + sums[3]));
    for (; i < count; i++) sum += (a[i] - centre) * b[i];
    return sum;
}

static double sum_of(const double *v, Index count) {
    static const double zeros[TILE];
    return centred_dot(zeros, -1, v, count);
}

static void cross_tile(const Design *x, Index start, Index count, const double *v, double *restrict out) {
    out[0] += sum_of(v, count);
    for (Index j = 1; j < x->dense; j++) out[j] += centred_dot(column(x, j) + start, x->centre[j], v, count);
    EACH(i, x->terms ? count : 0) EACH(t, x->terms) out[cell(x, t, start + i)] += scale(x, t, start + i) * v[i];
}

/* out = X'v, into zeros */
void cross(const Design *x, const double *v, double *restrict out) {
    TILES(x, start, count) cross_tile(x, start, count, v + start, out);
}

static void gram_block(const Design *x, const double *tile, Index j, Index k, double *out) {
    Vector sums[DOWN][ACROSS] = {0};
    for (Index i = 0; i < TILE; i += LANES)
        UNROLLED(a, DOWN) UNROLLED(b, ACROSS)
            sums[a][b] += AT(tile + (j + a) * PITCH + i) * AT(tile + (k + b) * PITCH + i);
    UNROLLED(a, DOWN) UNROLLED(b, ACROSS)
        if (j + a < x->dense && k + b <= j + a) out[(j + a) * x->width + k + b] += total(sums[a][b]);
}

/* Adds to the lower triangle. */
static void gram_tile(const Design *x, Index start, Index count, const double *w, double *restrict tile,
                      double *restrict out) {
    EACH(i, count) tile[i] = w ? __builtin_sqrt(w[start + i]) : 1;
    fill_tile(x, start, count, tile);
    for (Index j = 0; j < x->dense; j += DOWN)
        for (Index k = 0; k < j + DOWN; k += ACROSS) gram_block(x, tile, j, k, out);
    EACH(i, x->terms ? count : 0) EACH(t, x->terms) {
        Index row = start + i;
        double *line = out + cell(x, t, row) * x->width, root = tile[i] * scale(x, t, row);
        EACH(j, x->dense) line[j] += root * tile[j * PITCH + i];
        EACH(u, t + 1) line[cell(x, u, row)] += root * (tile[i] * scale(x, u, row));
    }
}

static void mirror(double *matrix, Index width) {
    EACH(j, width) EACH(k, j) matrix[k * width + j] = matrix[j * width + k];
}

/* out = X'WX, into zeros. The weights are not negative, and null stands for ones. */
void gram(const Design *x, const double *w, double *restrict tile, double *restrict out) {
    TILES(x, start, count) gram_tile(x, start, count, w, tile, out);
    mirror(out, x->width);
}

/* The model at beta, in one read of the rows. `prior` and `offset` may be null.
 * each: eta, deviance kernel, score and weight, as in pasa_core/families.py, for every row.
 * sums: X'score and, with information, X'(y != ends[k]) for the first `sides` ends; into zeros.
 * information: X'WX, into zeros, or null. Returns the sum of the kernels. */
double sweep(const Design *x, const Family *family, int sides, const double *ends, const double *beta,
             const double *y, const double *prior, const double *offset, double *tile, double *each,
             double *sums, double *information) {
    double *eta = each, *kernel = eta + x->rows, *score = kernel + x->rows, *weight = score + x->rows;
    double deviance = 0, holds[TILE];
    int unweighted = family->variance == GAUSSIAN && family->link == IDENTITY && !prior;
    TILES(x, start, count) {
        times_tile(x, start, count, beta, eta + start);
        if (offset) EACH(i, count) eta[start + i] += offset[start + i];
        likelihood(family, count, eta + start, y + start, kernel + start, score + start, weight + start);
        if (prior) for (Index i = start; i < start + count; i++)
            kernel[i] *= prior[i], score[i] *= prior[i], weight[i] *= prior[i];
        deviance += sum_of(kernel + start, count);
        cross_tile(x, start, count, score + start, sums);
        if (!information) continue;
        gram_tile(x, start, count, unweighted ? 0 : weight, tile, information);
        EACH(side, sides) {
            EACH(i, count) holds[i] = y[start + i] != ends[side] ? 1.0 : 0.0;
            cross_tile(x, start, count, holds, sums + (1 + side) * x->width);
        }
    }
    if (information) mirror(information, x->width);
    return deviance;
}

static void add_variances(const double *tile, const double *lower, Index size, Index j, double *out) {
    for (Index i = 0; i < TILE; i += ACROSS * LANES) {
        Vector sums[DOWN][ACROSS] = {0};
        EACH(k, j + DOWN) UNROLLED(a, DOWN) UNROLLED(b, ACROSS)
            sums[a][b] += lower[(j + a) * size + k] * AT(tile + k * PITCH + i + b * LANES);
        UNROLLED(b, ACROSS) UNROLLED(a, DOWN)
            AT(out + i + b * LANES) += sums[a][b] * AT(tile + (j + a) * PITCH + i + b * LANES);
    }
}

/* out[i] = x_i' V x_i, for a symmetric V */
void variances(const Design *x, const double *v, double *restrict tile, double *restrict out) {
    Index size = padded(x);
    double *lower = tile + size * PITCH, *sums = lower + size * size;
    EACH(j, size) EACH(k, size)
        lower[j * size + k] = j < x->dense && k <= j ? v[j * x->width + k] * (k < j ? 2 : 1) : 0;
    TILES(x, start, count) {
        EACH(i, TILE) tile[i] = 1, sums[i] = 0;
        fill_tile(x, start, count, tile);
        for (Index j = 0; j < x->dense; j += DOWN) add_variances(tile, lower, size, j, sums);
        EACH(i, x->terms ? count : 0) EACH(t, x->terms) {
            Index row = start + i;
            const double *line = v + cell(x, t, row) * x->width, own = scale(x, t, row);
            double shared = 0;
            EACH(j, x->dense) shared += line[j] * tile[j * PITCH + i];
            EACH(u, t) shared += line[cell(x, u, row)] * scale(x, u, row);
            sums[i] += own * (2 * shared + own * line[cell(x, t, row)]);
        }
        EACH(i, count) out[start + i] = sums[i];
    }
}

/* out[j] = the largest magnitude in dense column j. Magnitudes order as their bits do. */
void extremes(const Design *x, double *restrict out) {
    out[0] = 1;
    for (Index j = 1; j < x->dense; j++) {
        const double *restrict raw = column(x, j), centre = x->centre[j];
        int64_t most = 0;
        EACH(i, x->rows) {
            double size = __builtin_fabs(raw[i] - centre);
            int64_t bits;
            __builtin_memcpy(&bits, &size, 8);
            most = bits > most ? bits : most;
        }
        __builtin_memcpy(out + j, &most, 8);
    }
}

/* out[g] += x_i v_i for each row i of group g */
void add_cross_by(const Design *x, const double *v, const int64_t *group, double *restrict out) {
    EACH(i, x->rows) {
        double *own = out + group[i] * x->width;
        own[0] += v[i];
        for (Index j = 1; j < x->dense; j++) own[j] += (column(x, j)[i] - x->centre[j]) * v[i];
        EACH(t, x->terms) own[cell(x, t, i)] += scale(x, t, i) * v[i];
    }
}

/* out[g] += x_i x_i' w_i for each row i of group g, as a lower triangle packed line by line */
void add_gram_by(const Design *x, const double *w, const int64_t *group, double *restrict row,
                 double *restrict out) {
    EACH(i, x->rows) {
        double *line, *own = out + group[i] * (x->width * (x->width + 1) / 2);
        row[0] = 1;
        for (Index j = 1; j < x->dense; j++) row[j] = column(x, j)[i] - x->centre[j];
        EACH(j, x->dense) {
            line = own + j * (j + 1) / 2;
            EACH(k, j + 1) line[k] += w[i] * row[j] * row[k];
        }
        EACH(t, x->terms) {
            double size = w[i] * scale(x, t, i);
            line = own + cell(x, t, i) * (cell(x, t, i) + 1) / 2;
            EACH(k, x->dense) line[k] += size * row[k];
            EACH(u, t + 1) line[cell(x, u, i)] += size * scale(x, u, i);
        }
    }
}

/* out[g][k] += w_i (x_i'u_k)^2 for each row i of group g. `directions` has a line for each column of X. */
void add_squares_by(const Design *x, const double *w, const int64_t *group, const double *directions,
                    Index count, double *restrict moves, double *restrict out) {
    EACH(i, x->rows) {
        EACH(k, count) moves[k] = directions[k];
        for (Index j = 1; j < x->dense; j++) {
            double size = column(x, j)[i] - x->centre[j];
            EACH(k, count) moves[k] += size * directions[j * count + k];
        }
        EACH(t, x->terms) {
            const double size = scale(x, t, i), *line = directions + cell(x, t, i) * count;
            EACH(k, count) moves[k] += size * line[k];
        }
        double *own = out + group[i] * count;
        EACH(k, count) own[k] += w[i] * moves[k] * moves[k];
    }
}
