/* Numbers, decimals and times, to the bit as Python reads them. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "scan.h"

static const double TENS[] = {1,    1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                              1e8,  1e9,  1e10, 1e11, 1e12, 1e13, 1e14, 1e15,
                              1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};
static const int64_t EXACT = 1ll << 53; /* Integers up to here are doubles. */

/* digits * 10^exponent, correctly rounded. */
double times_power_of_ten(uint64_t digits, int exponent) {
    if (digits <= (uint64_t)EXACT &&
        abs(exponent) <= 22) { /* Both are exact, so there is one rounding. */
        return exponent < 0 ? digits / TENS[-exponent] : digits * TENS[exponent];
    }
    if (digits && exponent < 0 && exponent >= -22) {
        /* Divide by 5^k to 63 bits or more. A remainder sets the last, so that it breaks a tie. */
        uint64_t fives = TENS[-exponent] / (1 << -exponent);
        int up = __builtin_clzll(digits);
        int down = __builtin_clzll(fives);
        unsigned __int128 dividend = (unsigned __int128)(digits << up) << 63;
        uint64_t quotient = dividend / (fives << down);
        uint64_t inexact = (uint64_t)dividend != quotient * (fives << down);
        return ldexp(quotient | inexact, down - up - 63 + exponent);
    }
    char spelled[40]; /* with no decimal point, which a locale could change */
    snprintf(spelled, sizeof spelled, "%llue%d", (unsigned long long)digits, exponent);
    return strtod(spelled, 0);
}

static inline Text after_digits(Text at, uint64_t *digits) {
    Text first = at;
    for (; (unsigned)(*at - '0') <= 9; at++) {
        *digits = *digits * 10 + (*at - '0');
    }
    return at > first ? at : 0;
}

/* Reads a number as JSON spells it. */
Text after_number(Text at, Value *item) {
    enum { MOST_DIGITS = 19 }; /* that always fit 64 bits */

    enum { LONGEST = 63 }; /* the characters that `copy` has room for */

    Text first = at;
    Text whole = at + (*at == '-');
    uint64_t digits = 0;
    uint64_t power = 0;
    if (!(at = after_digits(whole, &digits)) || (*whole == '0' && at - whole > 1)) {
        return 0;
    }
    long count = at - whole;
    long exponent = 0;
    if (*at != '.' && (*at | 0x20) != 'e') {
        if (count > LONGEST) {
            return 0;
        }
        if (count > MOST_DIGITS || digits > INT64_MAX) {
            item->kind = DIGITS;
            item->text = first;
            item->length = at - first;
        } else {
            item->kind = INTEGER;
            item->integer = whole > first ? -(int64_t)digits : (int64_t)digits;
        }
        return at;
    }
    if (*at == '.') {
        Text fraction = at + 1;
        if (!(at = after_digits(fraction, &digits))) {
            return 0;
        }
        exponent = fraction - at;
        count += at - fraction;
        if (*whole == '0') {
            for (count--; *fraction == '0'; fraction++) {
                count--;
            }
        }
    }
    if ((*at | 0x20) == 'e') {
        Text sign = at + 1;
        if (!(at = after_digits(sign + (*sign == '+' || *sign == '-'), &power)) || at - sign > 4) {
            return 0;
        }
        exponent += *sign == '-' ? -(long)power : (long)power;
    }
    if (at - first > LONGEST) {
        return 0;
    }
    item->kind = REAL;
    if (count <= MOST_DIGITS) {
        item->real = times_power_of_ten(digits, exponent) * (whole > first ? -1 : 1);
        return at;
    }
    char copy[LONGEST + 1] = {0};
    char *stop;
    item->real = strtod(memcpy(copy, first, at - first), &stop);
    return *stop ? 0 : at; /* as under a locale with a decimal comma */
}

/* Writes an integer in decimal, and gives its length, which is 20 at most. */
int spell_integer(unsigned char *to, int64_t value) {
    unsigned char digits[20];
    unsigned char *end = digits + sizeof digits;
    unsigned char *at = end;
    uint64_t size = value < 0 ? -(uint64_t)value : (uint64_t)value;
    do {
        *--at = '0' + size % 10;
    } while (size /= 10);
    if (value < 0) {
        *--at = '-';
    }
    memcpy(to, at, end - at);
    return end - at;
}

static int base64_digit(int c) {
    if (c >= 'A' && c <= 'Z') {
        return c - 'A';
    }
    if (c >= 'a' && c <= 'z') {
        return c - 'a' + 26;
    }
    return c >= '0' && c <= '9' ? c - '0' + 52 : c == '+' ? 62 : c == '/' ? 63 : -1;
}

/* A big-endian integer in two's complement, from bytes or their base64. It has to fit 63 bits. */
static int read_unscaled(const Value *item, int64_t *unscaled) {
    unsigned char decoded[24];
    Text bytes = item->text;
    long length = item->length;
    if (item->kind == TEXT) {
        if (length % 4 || length > 32) {
            return 0;
        }
        Text end = bytes + length;
        for (int padding = 0; padding < 2 && end > bytes && end[-1] == '='; padding++) {
            end--;
        }
        length = 0;
        for (unsigned bits = 0, held = 0; bytes < end; bytes++) {
            int digit = base64_digit(*bytes);
            if (digit < 0) {
                return 0;
            }
            bits = bits << 6 | digit;
            held += 6;
            if (held >= 8) {
                decoded[length++] = bits >> (held -= 8);
            }
        }
        bytes = decoded;
    } else if (item->kind != BYTES) {
        return 0;
    }
    *unscaled = length && *bytes >= 0x80 ? -1 : 0;
    for (long i = 0; i < length; i++) {
        if (llabs(*unscaled) >= 1ll << 54) {
            return 0;
        }
        *unscaled = *unscaled * 256 + bytes[i];
    }
    return 1;
}

/* Reads a decimal from its bytes and scale. Avro's have a precision, to which its library rounds,
 * and are never integers. */
static int read_decimal(Value *item, const Value *bytes, int64_t scale, int precision) {
    int64_t unscaled;
    if (!read_unscaled(bytes, &unscaled) || scale < -99 || scale > 99) {
        return 0;
    }
    if (precision && precision <= 22 && llabs(unscaled) >= TENS[precision]) {
        return 0;
    }
    if (!scale && !precision) {
        *item = (Value){.kind = INTEGER, .integer = unscaled};
        return 1;
    }
    double size = times_power_of_ten(llabs(unscaled), -scale);
    *item = (Value){.kind = REAL, .real = unscaled < 0 ? -size : size};
    return 1;
}

/* Days since 1970 as YYYY-MM-DD. Years are counted from March, so that a leap day comes last. */
static int spell_date(Scan *s, Value *item) {
    enum { FIRST = -354285, LAST = 2932896, LENGTH = 10 }; /* the years 1000 to 9999 */

    if (item->integer < FIRST || item->integer > LAST || !has_spare(s, LENGTH)) {
        return 0;
    }
    int quarters = 4 * (item->integer + 719468) + 3;
    int century = quarters / 146097;
    int in_century = quarters % 146097 | 3;
    int in_year = 5 * (in_century % 1461 / 4) + 2;
    int month = in_year / 153 + 3;
    int year = 100 * century + in_century / 1461 + (month > 12);
    int day = in_year % 153 / 5 + 1;
    spell_integer(s->spare, year * 1000000ll + (month > 12 ? month - 12 : month) * 1000 + day);
    s->spare[4] = s->spare[7] = '-';
    *item = (Value){.kind = TEXT, .text = s->spare, .length = LENGTH};
    s->spare += LENGTH;
    return 1;
}

static int is_canonical_uuid(const Value *item) {
    for (int i = 0; i < item->length; i++) {
        unsigned c = item->text[i];
        if (i == 8 || i == 13 || i == 18 || i == 23 ? c != '-' : c - '0' > 9 && c - 'a' > 5) {
            return 0;
        }
    }
    return item->length == 36;
}

/* Turn the step's node, which has been noted, into what its schema says that it is. */
int give_meaning(Scan *s, const Step *step) {
    Value *item = s->noted + step->node;
    const Value *value = s->noted + step->value_node;
    const Value *scale = s->noted + step->scale_node;
    switch (step->meaning) {
    case AS_IS:
        break;
    case DECIMAL:
        return (item->kind != TEXT && item->kind != BYTES) ||
               read_decimal(item, item, step->scale, step->precision);
    case SCALED:
        return item->kind != OBJECT ||
               (is_noted(s, step->value_node) && kind_of(s, step->scale_node) == INTEGER &&
                read_decimal(item, value, scale->integer, 0));
    case FRACTION:
        if (item->integer > EXACT || item->integer < -EXACT) {
            return 0;
        }
        *item = (Value){.kind = REAL, .real = item->integer / TENS[step->scale]};
        break;
    case SECONDS_AND_NANOS:
        *item = (Value){.kind = REAL, .real = value->integer + scale->integer / 1e9};
        break;
    case DATE:
        return spell_date(s, item);
    case UUID:
        return is_canonical_uuid(item);
    default:
        return 0;
    }
    if (step->unit && (item->kind == INTEGER || item->kind == REAL || item->kind == DIGITS)) {
        item->unit = step->unit;
        s->has_units = 1;
    }
    return 1;
}
