/* Products with X that are summed by group, such as by cluster, and so go row by row.
 * pasa_core/data/design.py has the same in NumPy. */
#include "design.h"

/* out[g] += x_i v_i for each row i of group g */
void add_cross_by(const Design *x, const double *v, const int64_t *group, double *restrict out) {
    EACH (i, x->rows) {
        double *target = out + group[i] * x->width;
        target[0] += v[i];
        for (Index j = 1; j < x->dense; j++) {
            target[j] += entry(x, j, i) * v[i];
        }
        EACH (t, x->terms) {
            target[column_of(x, t, i)] += scale(x, t, i) * v[i];
        }
    }
}

/* out[g] += x_i x_i' w_i for each row i of group g, as a lower triangle packed row by row */
void add_gram_by(const Design *x, const double *w, const int64_t *group, double *restrict row,
                 double *restrict out) {
    EACH (i, x->rows) {
        double *matrix_row;
        double *target = out + group[i] * (x->width * (x->width + 1) / 2);
        row[0] = 1;
        for (Index j = 1; j < x->dense; j++) {
            row[j] = entry(x, j, i);
        }
        EACH (j, x->dense) {
            matrix_row = target + j * (j + 1) / 2;
            EACH (k, j + 1) {
                matrix_row[k] += w[i] * row[j] * row[k];
            }
        }
        EACH (t, x->terms) {
            double size = w[i] * scale(x, t, i);
            matrix_row = target + column_of(x, t, i) * (column_of(x, t, i) + 1) / 2;
            EACH (k, x->dense) {
                matrix_row[k] += size * row[k];
            }
            EACH (u, t + 1) {
                matrix_row[column_of(x, u, i)] += size * scale(x, u, i);
            }
        }
    }
}

/* Finds x_i'u for DOWN rows from `first`, and a strip of directions u. The last row stands in for
 * any past the end. For each column of X, `directions` has `count` values, which are whole strips.
 */
INLINE void find_moves(const Design *x, Index first, const double *dense, const double *directions,
                       Index count, Vector moves[DOWN][ACROSS]) {
    UNROLLED (a, DOWN) {
        UNROLLED (b, ACROSS) {
            moves[a][b] = AT(directions + b * LANES);
        }
    }
    for (Index j = 1; j < x->dense; j++) {
        Vector matrix_row[ACROSS];
        UNROLLED (b, ACROSS) {
            matrix_row[b] = AT(directions + j * count + b * LANES);
        }
        UNROLLED (a, DOWN) {
            UNROLLED (b, ACROSS) {
                moves[a][b] += dense[j * DOWN + a] * matrix_row[b];
            }
        }
    }
    EACH (t, x->terms) {
        UNROLLED (a, DOWN) {
            Index i = least(first + a, x->rows - 1);
            const double size = scale(x, t, i);
            const double *matrix_row = directions + column_of(x, t, i) * count;
            UNROLLED (b, ACROSS) {
                moves[a][b] += size * AT(matrix_row + b * LANES);
            }
        }
    }
}

/* Python pads the directions to a multiple of this. */
Index strip_size(void) {
    return STRIP;
}

/* squares[g][k] += w_i (x_i'u_k)^2 for each row i of group g, and fourths[k] += v_i (x_i'u_k)^4.
 * Without `group` all rows are in one, and without `v` there are no fourths. */
void add_powers_along(const Design *x, const double *w, const double *v, const int64_t *group,
                      const double *directions, Index count, OUTPUT dense, OUTPUT squares,
                      OUTPUT fourths) {
    for (Index first = 0; first < x->rows; first += DOWN) {
        for (Index j = 1; j < x->dense; j++) {
            UNROLLED (a, DOWN) {
                dense[j * DOWN + a] = entry(x, j, least(first + a, x->rows - 1));
            }
        }
        for (Index k = 0; k < count; k += STRIP) {
            Vector moves[DOWN][ACROSS];
            find_moves(x, first, dense, directions + k, count, moves);
            UNROLLED (a, DOWN) {
                if (first + a < x->rows) {
                    Index i = first + a;
                    double *target = squares + (group ? group[i] * count : 0) + k;
                    UNROLLED (b, ACROSS) {
                        Vector square = moves[a][b] * moves[a][b];
                        AT(target + b * LANES) += w[i] * square;
                        if (v) {
                            AT(fourths + k + b * LANES) += v[i] * square * square;
                        }
                    }
                }
            }
        }
    }
}
