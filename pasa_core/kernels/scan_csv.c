/* Shortcuts for delimited text with no quotes, whose last byte is a line feed.
 * pasa_core/files/delimited/shortcuts.py calls them, and NumPy or polars takes what they leave. */
#include <math.h>
#ifdef __SSE2__
#include <emmintrin.h>
#endif

#include "scan.h"

/* A bit for each of the next 64 bytes before the end, set where it is `byte`. */
static inline uint64_t places_of(int byte, Text at, Text end) {
    uint64_t places = 0;
#ifdef __SSE2__
    if (end - at >= 64) {
        for (int k = 0; k < 64; k += 16) {
            __m128i equal =
                _mm_cmpeq_epi8(_mm_loadu_si128((const void *)(at + k)), _mm_set1_epi8(byte));
            places |= (uint64_t)_mm_movemask_epi8(equal) << k;
        }
        return places;
    }
#endif
    for (int k = 0; k < 64 && k < end - at; k++) {
        places |= (uint64_t)(at[k] == byte) << k;
    }
    return places;
}

/* Gives each row's line feed and its number of fields, and returns how many rows there are. */
int64_t find_rows(Text text, int64_t length, int64_t delimiter, int64_t *ends, int64_t *fields) {
    int64_t rows = 0;
    int64_t seen = 1;
    for (int64_t at = 0; at < length; at += 64) {
        uint64_t delimiters = places_of(delimiter, text + at, text + length);
        for (uint64_t feeds = places_of('\n', text + at, text + length); feeds;
             feeds &= feeds - 1) {
            uint64_t before = delimiters & (feeds ^ (feeds - 1));
            ends[rows] = at + __builtin_ctzll(feeds);
            fields[rows++] = seen + __builtin_popcountll(before);
            delimiters ^= before;
            seen = 1;
        }
        seen += __builtin_popcountll(delimiters);
    }
    return rows;
}

static const double TENS[] = {1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7}, SIGNS[] = {1, -1};

/* Takes the digits that start a word, and returns how many they are. */
static inline int take_digits(uint64_t word, uint64_t *value) {
    word ^= EACH_BYTE('0');
    uint64_t others = ((word + EACH_BYTE(0x76)) | word) & EACH_BYTE(0x80);
    int count = others ? __builtin_ctzll(others) / 8 : 8;
    word = count ? word << (64 - 8 * count) : 0;
    word = (word * 10 + (word >> 8)) & 0x00FF00FF00FF00FFu;
    word = (word * 100 + (word >> 16)) & 0x0000FFFF0000FFFFu;
    *value = (uint32_t)(word * 10000 + (word >> 32));
    return count;
}

/* Reads a number with up to seven digits on each side of the point. Every step is then exact but
 * the last division, so the result is correctly rounded. */
static inline Text after_short_number(Text at, double *value) {
    uint64_t whole = 0;
    uint64_t fraction = 0;
    int count = 0;
    int places = 0;
    for (; count < 8 && (unsigned)(at[count] - '0') <= 9; count++) {
        whole = whole * 10 + (at[count] - '0');
    }
    if (count == 0 || count == 8) {
        return 0;
    }
    if (*(at += count) == '.') {
        places = take_digits(word_at(at + 1), &fraction);
        if (places == 0 || places == 8) {
            return 0;
        }
        at += 1 + places;
    }
    *value = ((int64_t)whole * TENS[places] + (int64_t)fraction) / TENS[places];
    return (*at | 0x20) == 'e' ? 0 : at;
}

/* Reads a finite number, or NaN for an empty field or NA. */
static inline Text after_value(Text at, Text end, double *value) {
    Text size = at + (*at == '-');
    Text after = end - size > PADDING ? after_short_number(size, value) : 0;
    if (!after) {
        Value item;
        if ((unsigned)(*size - '0') > 9) {
            *value = NAN;
            return at + 2 * (at[0] == 'N' && at[1] == 'A');
        }
        if (!(after = after_number(size, &item)) || item.kind == DIGITS) {
            return 0;
        }
        if (isinf(*value = item.kind == REAL ? item.real : (double)item.integer)) {
            return 0;
        }
    }
    *value *= SIGNS[size - at];
    return after;
}

/* Field k goes to the column columns[k] of `out`, unless that is -1. Returns 0 to leave the text.
 * Where a field ends is known before it is read, so the processor works on several at once. */
int64_t read_numbers(Text text, int64_t length, int64_t delimiter, int64_t rows, int64_t width,
                     const int64_t *columns, double *out) {
    Text start = text;
    Text end = text + length;
    int64_t row = 0;
    int64_t k = 0;
    for (int64_t at = 0; at < length; at += 64) {
        uint64_t stops = places_of(delimiter, text + at, end) | places_of('\n', text + at, end);
        for (; stops; stops &= stops - 1) {
            Text stop = text + at + __builtin_ctzll(stops);
            if (row == rows || (*stop == '\n') != (k + 1 == width)) {
                return 0;
            }
            if (columns[k] >= 0 && after_value(start, end, out + columns[k] * rows + row) != stop) {
                return 0;
            }
            start = stop + 1;
            if (++k == width) {
                k = 0;
                row++;
            }
        }
    }
    return row == rows;
}
