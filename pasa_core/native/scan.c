/* Read the wanted fields of flat JSON objects straight into columns.
 *
 * This is a shortcut and not a parser: it accepts only objects of scalars with no escapes, and
 * leaves everything else, valid or not, to a JSON library. No read passes a message's end.
 */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef const unsigned char *Text;
typedef struct { int32_t start, length; } Token; /* A length of 0 is an absent or null field. */

enum { LONGEST_NUMBER = 40 };

static Text after_space(Text at, Text end) {
    while (at < end && (*at == ' ' || *at == '\n' || *at == '\r' || *at == '\t')) at++;
    return at;
}

/* Each of these gives the position after its token, or null. */
static Text after_string(Text at, Text end) {
    if (at == end || *at++ != '"') return 0;
    while (at < end && *at != '"' && *at != '\\' && *at >= ' ') at++;
    return at < end && *at == '"' ? at + 1 : 0;
}

static Text after_word(Text at, Text end, const char *word, long length) {
    return end - at >= length && !memcmp(at, word, length) ? at + length : 0;
}

static Text after_digits(Text at, Text end, uint64_t *digits) {
    Text first = at;
    while (at < end && *at >= '0' && *at <= '9') *digits = *digits * 10 + (*at++ - '0');
    return at > first ? at : 0;
}

/* Up to 15 digits and their power of ten are exact, so one division rounds correctly. */
static Text after_number(Text at, Text end, double *value) {
    static const double tens[] = {1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14};
    Text first = at, whole = at + (*at == '-');
    uint64_t digits = 0, exponent = 0;
    if (!(at = after_digits(whole, end, &digits)) || (*whole == '0' && at - whole > 1)) return 0;
    Text point = at;
    if (at < end && *at == '.' && !(at = after_digits(at + 1, end, &digits))) return 0;
    Text fraction = at;
    if (at < end && (*at | 0x20) == 'e') {
        at += 1 + (at + 1 < end && (at[1] == '+' || at[1] == '-'));
        if (!(at = after_digits(at, end, &exponent))) return 0;
    }
    if (at - first > LONGEST_NUMBER || exponent > 250 || at - fraction > 5) return 0;
    if (!value) return at;
    if (at == fraction && at - whole <= 15) {
        double size = (double)digits / tens[at > point ? at - point - 1 : 0];
        *value = whole > first && (digits || at > point) ? -size : size; /* The integer -0 is 0. */
        return at;
    }
    char copy[LONGEST_NUMBER + 1] = {0}, *stop;
    memcpy(copy, first, at - first);
    *value = strtod(copy, &stop);
    return *stop ? 0 : at; /* as under a locale with a decimal comma */
}

static Text after_value(Text at, Text end, double *value) {
    if (at == end) return 0;
    if (value) *value = *at == 't' ? 1 : *at == 'f' ? 0 : __builtin_nan("");
    switch (*at) {
    case '"': return after_string(at, end);
    case 't': return after_word(at, end, "true", 4);
    case 'f': return after_word(at, end, "false", 5);
    case 'n': return after_word(at, end, "null", 4);
    default: return after_number(at, end, value);
    }
}

typedef struct {
    Text text, names;
    const Token *keys;
    int64_t key_count, count;
    Token *tokens;
    double *values;
} Scan;

/* Records tend to repeat their order, so the search starts after the last key found. */
static int64_t find_key(const Scan *s, Text name, long length, int64_t *next) {
    for (int64_t tried = 0, k = *next; tried < s->key_count; tried++) {
        Token key = s->keys[k];
        int64_t after = k + 1 < s->key_count ? k + 1 : 0;
        if (key.length == length && !memcmp(s->names + key.start, name, length)) return *next = after, k;
        k = after;
    }
    return -1;
}

static int scan_object(const Scan *s, int64_t row, Text at, Text end) {
    int64_t next = 0;
    if ((at = after_space(at, end)) == end || *at != '{') return 0;
    do {
        Text name = after_space(at + 1, end);
        if (!(at = after_string(name, end))) return 0;
        int64_t k = find_key(s, name + 1, at - name - 2, &next), cell = k * s->count + row;
        if ((at = after_space(at, end)) == end || *at != ':') return 0;
        Text value = after_space(at + 1, end);
        if (!(at = after_value(value, end, k < 0 ? 0 : s->values + cell))) return 0;
        if (k >= 0) s->tokens[cell] = (Token){value - s->text, *value == 'n' ? 0 : at - value};
        at = after_space(at, end);
    } while (at < end && *at == ',');
    return at < end && *at == '}' && after_space(at + 1, end) == end;
}

/* Messages stand in `text` with one byte between them. `keys` point into `names`. `tokens` and
 * `values` have a row for each key, and come filled with zeros and NaN, which they keep for a
 * message that is not plain. A text's value is NaN. */
void scan(Text text, const int64_t *lengths, int64_t count, Text names, const Token *keys,
          int64_t key_count, Token *tokens, double *values, unsigned char *plain) {
    Scan s = {text, names, keys, key_count, count, tokens, values};
    for (int64_t row = 0; row < count; text += lengths[row++] + 1) {
        plain[row] = scan_object(&s, row, text, text + lengths[row]);
        for (int64_t k = 0; !plain[row] && k < key_count; k++)
            tokens[k * count + row] = (Token){0, 0}, values[k * count + row] = __builtin_nan("");
    }
}

/* Number the distinct tokens in order of appearance. `firsts` gets each one's first row. `slots`
 * is a table of zeros whose size is a power of two above `count`. Returns how many there are. */
int64_t number_tokens(Text text, const Token *tokens, int64_t count, int32_t *slots, int64_t size,
                      int32_t *codes, int32_t *firsts) {
    int32_t distinct = 0;
    for (int64_t row = 0; row < count; row++) {
        Token token = tokens[row];
        uint64_t hash = 0xCBF29CE484222325u;
        for (int32_t i = 0; i < token.length; i++) hash = (hash ^ text[token.start + i]) * 0x100000001B3u;
        for (hash ^= hash >> 32;; hash++) {
            int32_t *slot = slots + (hash & (size - 1));
            if (!*slot) firsts[distinct] = row, *slot = ++distinct;
            Token seen = tokens[firsts[*slot - 1]];
            if (seen.length == token.length && !memcmp(text + seen.start, text + token.start, token.length)) {
                codes[row] = *slot - 1;
                break;
            }
        }
    }
    return distinct;
}
