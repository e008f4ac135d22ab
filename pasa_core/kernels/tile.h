/* Products with a tile of X, which stays in the nearest caches while they are taken.
 *
 * BLAS is built for square matrices, and reaches a third of the processor's speed on a few
 * columns and many rows. It would also need X written out, centred.
 */
#include "design.h"

/* The dense columns of up to TILE rows, centred and padded with zeros, and room to work in. */
typedef struct {
    const Design *x;
    Index start;     /* its first row */
    Index count;     /* its number of rows */
    Index fetched;   /* how many of the next tile's columns are on their way from memory */
    double *columns; /* PITCH apart, as are the next two */
    double *weighed; /* room for DOWN columns times the weights */
    double *vectors; /* room for ACROSS vectors, for cross_tile */
    double *factors; /* room for a covariance, for variances_tile */
} Tile;

/* The number of dense columns, with their padding. */
INLINE Index padded(const Design *x) {
    return rounded_up(x->dense, DOWN);
}

/* Copies some rows into `scratch`. The constant and the padding are written only when they change,
 * which is at the first tile and at a short last one. */
static inline Tile read_tile(const Design *x, Index start, Index count, double *scratch) {
    double *weighed = scratch + padded(x) * PITCH;
    double *vectors = weighed + DOWN * PITCH;
    for (Index j = 1; j < x->dense; j++) {
        INPUT raw = x->raw[j - 1] + start;
        OUTPUT column = scratch + j * PITCH;
        double centre = x->centre[j];
        EACH (i, count) {
            column[i] = raw[i] - centre;
        }
    }
    if (start == 0 || count < TILE) {
        EACH (i, count) {
            scratch[i] = 1;
        }
        EACH (j, padded(x) + DOWN + ACROSS) {
            for (Index i = j < x->dense ? count : 0; i < TILE; i++) {
                scratch[j * PITCH + i] = 0;
            }
        }
    }
    return (Tile){x, start, count, 0, scratch, weighed, vectors, vectors + ACROSS * PITCH};
}

/* A loop that reads each tile of X in turn. */
#define EACH_TILE(tile, x, scratch)                                                                \
    for (Tile tile = {0};                                                                          \
         (tile.start += tile.count) < (x)->rows &&                                                 \
         (tile = read_tile(x, tile.start, least(TILE, (x)->rows - tile.start), scratch), 1);)

/* The sum of a value for each row, as a dot product with the constant column. */
INLINE double sum_tile(const Tile *tile, const double *v) {
    return dot(v, tile->columns, tile->count);
}

/* out = X beta */
static inline void times_tile(const Tile *tile, const double *beta, OUTPUT out) {
    const Design *x = tile->x;
    for (Index j = 0; j < x->dense; j += DOWN) {
        INPUT columns = tile->columns + j * PITCH;
        double b[DOWN];
        EACH (a, DOWN) {
            b[a] = j + a < x->dense ? beta[j + a] : 0;
        }
        EACH (i, tile->count) {
            double sum = j ? out[i] : 0;
            UNROLLED (a, DOWN) {
                sum += b[a] * columns[a * PITCH + i];
            }
            out[i] = sum;
        }
    }
    EACH (t, x->terms) {
        EACH (i, tile->count) {
            out[i] += scale(x, t, tile->start + i) * beta[column_of(x, t, tile->start + i)];
        }
    }
}

/* out[b * width + a] += columns[a] . others[b], for the first `wanted` of DOWN columns and `across`
 * others. */
INLINE void add_grid(Tile *tile, const double *columns, Index wanted, const double *others,
                     int across, OUTPUT out) {
    Vector sums[DOWN][ACROSS] = {0};
    const double *ahead = tile->fetched + 1 < tile->x->dense
                              ? tile->x->raw[tile->fetched++] + tile->start + TILE
                              : columns;
    for (Index i = 0; i < tile->count; i += LANES) {
        __builtin_prefetch(ahead + i, 0, 2);
        Vector other[ACROSS];
        UNROLLED (b, across) {
            other[b] = AT(others + b * PITCH + i);
        }
        UNROLLED (a, DOWN) {
            Vector column = AT(columns + a * PITCH + i);
            UNROLLED (b, across) {
                sums[a][b] += column * other[b];
            }
        }
    }
    UNROLLED (b, across) {
        UNROLLED (a, DOWN) {
            if (a < wanted) {
                out[b * tile->x->width + a] += total(sums[a][b]);
            }
        }
    }
}

/* The same for any `count` of others. */
static inline void add_products(Tile *tile, const double *columns, Index wanted,
                                const double *others, Index count, double *out) {
    for (Index across; count;
         count -= across, others += across * PITCH, out += across * tile->x->width) {
        /* Four are taken as two and two, since a lone one would leave the processor waiting. */
        across = count == 4 ? 2 : least(count, ACROSS);
        if (across == 3) {
            add_grid(tile, columns, wanted, others, 3, out);
        } else if (across == 2) {
            add_grid(tile, columns, wanted, others, 2, out);
        } else {
            add_grid(tile, columns, wanted, others, 1, out);
        }
    }
}

/* Adds X'v to a row of `out`, for each of the tile's first `count` vectors. */
static inline void cross_tile(Tile *tile, Index count, OUTPUT out) {
    const Design *x = tile->x;
    for (Index j = 0; j < x->dense; j += DOWN) {
        add_products(tile, tile->columns + j * PITCH, x->dense - j, tile->vectors, count, out + j);
    }
    EACH (i, x->terms ? tile->count : 0) {
        EACH (t, x->terms) {
            double size = scale(x, t, tile->start + i);
            double *target = out + column_of(x, t, tile->start + i);
            EACH (k, count) {
                target[k * x->width] += size * tile->vectors[k * PITCH + i];
            }
        }
    }
}

/* Adds the tile's X'WX to half of `out`: the dense columns' upper triangle, and the lower triangle
 * of the rest. A null `w` stands for weights of 1. */
static inline void gram_tile(Tile *tile, INPUT w, OUTPUT out) {
    const Design *x = tile->x;
    for (Index j = 0; j < x->dense; j += DOWN) {
        INPUT columns = tile->columns + j * PITCH;
        OUTPUT weighed = tile->weighed;
        if (w) {
            EACH (i, tile->count) {
                UNROLLED (a, DOWN) {
                    weighed[a * PITCH + i] = w[i] * columns[a * PITCH + i];
                }
            }
        }
        add_products(tile, w ? weighed : columns, x->dense - j, tile->columns,
                     least(j + DOWN, x->dense), out + j);
    }
    EACH (i, x->terms ? tile->count : 0) {
        EACH (t, x->terms) {
            Index row = tile->start + i;
            double *out_row = out + column_of(x, t, row) * x->width;
            double size = (w ? w[i] : 1) * scale(x, t, row);
            EACH (j, x->dense) {
                out_row[j] += size * tile->columns[j * PITCH + i];
            }
            EACH (u, t + 1) {
                out_row[column_of(x, u, row)] += size * scale(x, u, row);
            }
        }
    }
}

/* Fills in the half of a symmetric matrix that gram_tile leaves out. */
static inline void mirror(const Design *x, double *matrix) {
    EACH (j, x->width) {
        EACH (k, j) {
            double *lower = matrix + j * x->width + k;
            double *upper = matrix + k * x->width + j;
            *lower = *upper = j < x->dense ? *upper : *lower;
        }
    }
}

/* The dense columns' part in x'Vx, for the strip of rows from `first`. */
INLINE void strip_variances(const Tile *tile, Index first, OUTPUT out) {
    const Design *x = tile->x;
    const double *columns = tile->columns + first;
    const double *factors = tile->factors;
    UNROLLED (b, ACROSS) {
        AT(out + b * LANES) = (Vector){0};
    }
    for (Index j = 0; j < x->dense; j += DOWN) {
        UNROLLED (a, DOWN) {
            if (j + a + 1 < x->dense && j + a >= tile->fetched) {
                for (Index i = 0; i < STRIP; i += 8) {
                    __builtin_prefetch(x->raw[j + a] + tile->start + TILE + first + i, 0, 2);
                }
            }
        }
        Vector sums[DOWN][ACROSS] = {0};
        EACH (k, j + DOWN) {
            Vector column[ACROSS];
            UNROLLED (b, ACROSS) {
                column[b] = AT(columns + k * PITCH + b * LANES);
            }
            UNROLLED (a, DOWN) {
                UNROLLED (b, ACROSS) {
                    sums[a][b] += factors[a] * column[b];
                }
            }
            factors += DOWN;
        }
        UNROLLED (b, ACROSS) {
            Vector sum = AT(out + b * LANES);
            UNROLLED (a, DOWN) {
                sum += sums[a][b] * AT(columns + (j + a) * PITCH + b * LANES);
            }
            AT(out + b * LANES) = sum;
        }
    }
}

/* V's triangle, doubled off the diagonal, in the order that it is used. */
static inline void lay_out_factors(const Design *x, const double *v, OUTPUT factors) {
    for (Index j = 0; j < x->dense; j += DOWN) {
        EACH (k, j + DOWN) {
            EACH (a, DOWN) {
                *factors++ = j + a < x->dense && k <= j + a
                                 ? v[(j + a) * x->width + k] * (k < j + a ? 2 : 1)
                                 : 0;
            }
        }
    }
}

/* out[i] = x_i' V x_i, for a symmetric V that is the same for every tile. `out` has room for TILE.
 */
static inline void variances_tile(const Tile *tile, const double *v, OUTPUT out) {
    const Design *x = tile->x;
    if (tile->start == 0) {
        lay_out_factors(x, v, tile->factors);
    }
    for (Index i = 0; i < tile->count; i += STRIP) {
        strip_variances(tile, i, out + i);
    }
    EACH (i, x->terms ? tile->count : 0) {
        EACH (t, x->terms) {
            Index row = tile->start + i;
            const double *v_row = v + column_of(x, t, row) * x->width;
            const double size = scale(x, t, row);
            double shared = 0;
            EACH (j, x->dense) {
                shared += v_row[j] * tile->columns[j * PITCH + i];
            }
            EACH (u, t) {
                shared += v_row[column_of(x, u, row)] * scale(x, u, row);
            }
            out[i] += size * (2 * shared + size * v_row[column_of(x, t, row)]);
        }
    }
}
