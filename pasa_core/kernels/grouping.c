/* Find the rows that are alike. pasa_core/native/grouping.py states the same in NumPy. */
#include "design.h"

typedef uint64_t Bits __attribute__((aligned(1), may_alias));

static inline uint64_t stirred(uint64_t hash, uint64_t bits) {
    hash ^= bits;
    hash = (hash ^ (hash >> 32)) * 0x9E3779B97F4A7C15u;
    hash = (hash ^ (hash >> 29)) * 0xBF58476D1CE4E5B9u;
    return hash;
}

/* Stirs columns of 64-bit values into each row's hash. A tile's hashes stay in the nearest cache.
 */
void stir(const Bits *const *columns, Index count, Index rows, uint64_t *restrict hashes) {
    for (Index start = 0; start < rows; start += TILE) {
        Index end = least(start + TILE, rows);
        EACH (j, count) {
            const Bits *restrict column = columns[j];
            for (Index i = start; i < end; i++) {
                hashes[i] = stirred(hashes[i], column[i]);
            }
        }
    }
}

/* Numbers the distinct hashes in order of first appearance, and returns how many there are.
 * slots: 2^bits zeros, more than there are rows. firsts[g] is the first row of group g. */
Index number_hashes(const uint64_t *hashes, Index rows, int32_t *restrict slots, int bits,
                    int64_t *restrict groups, int64_t *restrict firsts) {
    Index count = 0;
    uint64_t mask = ((uint64_t)1 << bits) - 1;
    for (Index i = 0; i < rows; i++) {
        uint64_t slot = hashes[i] * 0x9E3779B97F4A7C15u >> (64 - bits);
        while (slots[slot] && hashes[slots[slot] - 1] != hashes[i]) {
            slot = (slot + 1) & mask;
        }
        if (slots[slot]) {
            groups[i] = groups[slots[slot] - 1];
        } else {
            slots[slot] = (int32_t)(i + 1);
            firsts[count] = i;
            groups[i] = count++;
        }
    }
    return count;
}

/* Adds each row to its group's eight sums, which are grouping.py's `Powers`. `weight` may be null.
 */
void add_powers(Index rows, const int64_t *groups, const double *origins, const double *y,
                const double *weight, const double *saturated, double *restrict sums) {
    for (Index i = 0; i < rows; i++) {
        double w = weight ? weight[i] : 1;
        double d = y[i] - origins[groups[i]];
        double wd = w * d;
        double each[8] = {1, w * saturated[i], w, wd, wd * d, w * w, w * wd, wd * wd};
        for (int k = 0; k < 8; k++) {
            sums[8 * groups[i] + k] += each[k];
        }
    }
}
