/* Products with X over all its rows. pasa_core/data/design.py states the same in NumPy. */
#include "tile.h"
#include "elementary.h"

/* How many doubles of `scratch` a kernel needs. read_tile lays them out. */
Index scratch_size(const Design *x) {
    return (padded(x) + DOWN + ACROSS) * PITCH + padded(x) * padded(x);
}

/* out = X beta */
void times_vector(const Design *x, const double *beta, double *scratch, OUTPUT out) {
    EACH_TILE (tile, x, scratch) {
        times_tile(&tile, beta, out + tile.start);
    }
}

/* out = X'v, into an `out` of zeros */
void cross(const Design *x, const double *v, double *scratch, OUTPUT out) {
    EACH_TILE (tile, x, scratch) {
        EACH (i, tile.count) {
            tile.vectors[i] = v[tile.start + i];
        }
        cross_tile(&tile, 1, out);
    }
}

/* out = X'WX, into an `out` of zeros. Null stands for weights of 1. */
void gram(const Design *x, const double *w, double *scratch, OUTPUT out) {
    EACH_TILE (tile, x, scratch) {
        gram_tile(&tile, w ? w + tile.start : 0, out);
    }
    mirror(x, out);
}

/* out[i] = x_i' V x_i, for a symmetric V */
void variances(const Design *x, const double *v, double *scratch, OUTPUT out) {
    double each[TILE];
    EACH_TILE (tile, x, scratch) {
        variances_tile(&tile, v, each);
        EACH (i, tile.count) {
            out[tile.start + i] = each[i];
        }
    }
}

/* out[j] = the largest magnitude in dense column j. Magnitudes order as their bits do. */
void extremes(const Design *x, OUTPUT out) {
    out[0] = 1;
    for (Index j = 1; j < x->dense; j++) {
        INPUT raw = x->raw[j - 1];
        double centre = x->centre[j];
        int64_t most = 0;
        EACH (i, x->rows) {
            int64_t bits = (int64_t)bits_of(__builtin_fabs(raw[i] - centre));
            most = bits > most ? bits : most;
        }
        out[j] = from_bits(most);
    }
}
