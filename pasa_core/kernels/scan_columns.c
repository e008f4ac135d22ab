/* Read scanned values as numbers, as distinct values or as text. Python decides the odd cases. */
#include <math.h>

#include "scan.h"

/* A value was read as a number, is left to Python, or is text that looks like a date or time. */
enum Verdict { READ, ODD, TIME_AS_TEXT };

/* Reads a number that is spelled as text. */
static enum Verdict read_text(const Value *item, double *value) {
    unsigned char copy[40] = {0};
    Text text = item->text;
    Value number;
    if (item->length >= 8 && (unsigned)(*text - '0') <= 9 &&
        ((text[4] == '-' && (text[3] | 0x20) != 'e') || memchr(text, ':', item->length))) {
        return TIME_AS_TEXT;
    }
    if (item->length >= (long)sizeof copy) {
        return ODD;
    }
    if (after_number(memcpy(copy, text, item->length), &number) != copy + item->length ||
        number.kind == DIGITS) {
        return ODD;
    }
    *value = number.kind == REAL ? number.real : copysign(number.integer, *copy == '-' ? -1 : 1);
    return READ;
}

/* Reads each value as a number, which is NaN if it is absent. Returns how many were not READ. */
int64_t values_as_numbers(const Value *items, int64_t count, double *values, uint8_t *verdicts) {
    int64_t unread = 0;
    for (int64_t row = 0; row < count; row++) {
        const Value *item = items + row;
        enum Verdict verdict = READ;
        values[row] = NAN;
        if (item->kind == INTEGER || item->kind == BOOLEAN) {
            values[row] = item->integer;
        } else if (item->kind == REAL && !isnan(item->real)) {
            values[row] = item->real;
        } else if (item->kind == TEXT) {
            verdict = read_text(item, values + row);
        } else if (item->kind != ABSENT) {
            verdict = ODD;
        }
        verdicts[row] = verdict;
        unread += verdict != READ;
    }
    return unread;
}

static inline int is_text(const Value *item) {
    return item->kind == TEXT || item->kind == DIGITS;
}

/* All that there is to tell values of one kind and length apart, unless they are longer text. */
static inline uint64_t first_word(const Value *item) {
    return is_text(item)       ? head_of(item->text, item->length)
           : item->kind < TEXT ? (uint64_t)item->integer
                               : 0;
}

/* Number the distinct values in order of appearance. `firsts` gets each one's first row. `slots`
 * is a table of zeros whose size is a power of two above `count`. Returns how many there are. */
int64_t code_distinct_values(const Value *items, int64_t count, int32_t *slots, int64_t size,
                             int32_t *codes, int32_t *firsts) {
    int32_t distinct = 0;
    for (int64_t row = 0; row < count; row++) {
        const Value *item = items + row;
        long length = is_text(item) ? item->length : 0;
        uint64_t word = first_word(item);
        uint64_t hash = word;
        for (long at = 8; at < length; at += 8) {
            hash =
                (hash ^ hash >> 29) * 0xBF58476D1CE4E5B9u + head_of(item->text + at, length - at);
        }
        for (hash = (hash ^ hash >> 32) * 0x9E3779B97F4A7C15u >> 32;; hash++) {
            int32_t *slot = slots + (hash & (size - 1));
            if (!*slot) {
                firsts[distinct] = row;
                *slot = ++distinct;
            }
            const Value *seen = items + firsts[*slot - 1];
            if (seen->kind == item->kind && first_word(seen) == word &&
                (!is_text(item) || seen->length == length) &&
                (length <= 8 || !memcmp(seen->text, item->text, length))) {
                codes[row] = *slot - 1;
                break;
            }
        }
    }
    return distinct;
}

/* Text is its own level, unless it may be true, false or a whole number such as 3.0. */
static int is_its_own_level(Text text, long length, long longest) {
    if (!length || length > longest || (length > 2 && !memcmp(text + length - 2, ".0", 2))) {
        return 0;
    }
    return !((length == 4 && (*text | 0x20) == 't') || (length == 5 && (*text | 0x20) == 'f'));
}

/* Spell each value's level, or give it the length 0 if it is odd. `to` has room for every text of
 * up to `longest` bytes, and 20 for any other value. */
void spell_levels(const Value *items, int64_t count, int64_t longest, unsigned char *to,
                  int64_t *lengths) {
    for (int64_t row = 0; row < count; to += lengths[row++]) {
        const Value *item = items + row;
        lengths[row] = 0;
        if (item->kind == INTEGER) {
            lengths[row] = spell_integer(to, item->integer);
        } else if (item->kind == REAL && fabs(item->real) < 1e16 &&
                   item->real == (int64_t)item->real) {
            lengths[row] = spell_integer(to, item->real);
        } else if (is_text(item) && is_its_own_level(item->text, item->length, longest)) {
            memcpy(to, item->text, lengths[row] = item->length);
        }
    }
}
