/* Scan Avro's binary encoding, by the steps that its schema was compiled to. */
#include "scan.h"

enum Type {
    A_NULL,
    A_BOOLEAN,
    A_LONG,
    A_FLOAT,
    A_DOUBLE,
    A_BYTES,
    A_STRING,
    A_FIXED,
    A_ENUM,
    A_UNION,
    A_RECORD,
    A_ARRAY,
    A_MAP
};

static inline Text after_long(Text at, Text end, int64_t *value) {
    uint64_t raw;
    at = after_varint(at, end, &raw);
    *value = unzigzag(raw);
    return at;
}

/* Reads the length before some bytes, and checks that the message has that many left. */
static inline Text after_length(Text at, Text end, int64_t *length) {
    return (at = after_long(at, end, length)) && *length >= 0 && *length <= end - at ? at : 0;
}

static Text after_parts(Scan *s, const Step *steps, const Step *step, Text at, Text end, int depth);

/* Reads one value of the step's type, and notes it if its node is wanted. */
static inline __attribute__((always_inline)) Text after_datum(Scan *s, const Step *steps,
                                                              const Step *step, Text at, Text end,
                                                              int depth) {
    int64_t n = 0;
    Value item = {0};
    if (step->type == A_UNION) {
        if (!(at = after_long(at, end, &n)) || n < 0 || n >= step->count) {
            return 0;
        }
        step = steps + step->first + n;
    }
    switch (step->type) {
    case A_NULL:
        break;
    case A_BOOLEAN:
        item.kind = BOOLEAN;
        item.integer = *at++;
        if (item.integer > 1) {
            return 0;
        }
        break;
    case A_LONG:
        at = after_long(at, end, &n);
        item.kind = INTEGER;
        item.integer = n;
        break;
    case A_FLOAT: {
        float real;
        if (end - at < 4) {
            return 0;
        }
        memcpy(&real, at, 4);
        item.kind = REAL;
        item.real = real;
        at += 4;
        break;
    }
    case A_DOUBLE:
        if (end - at < 8) {
            return 0;
        }
        item.kind = REAL;
        item.integer = word_at(at);
        at += 8;
        break;
    case A_BYTES:
    case A_STRING:
        if (!(at = after_length(at, end, &n)) || (step->type == A_STRING && !is_utf8(at, at + n))) {
            return 0;
        }
        item = (Value){.kind = step->type == A_STRING ? TEXT : BYTES, .text = at, .length = n};
        at += n;
        break;
    case A_FIXED:
        if (end - at < step->count) {
            return 0;
        }
        item = (Value){.kind = BYTES, .text = at, .length = step->count};
        at += step->count;
        break;
    case A_ENUM:
        if (!(at = after_long(at, end, &n)) || n < 0 || n >= step->count) {
            return 0;
        }
        item = (Value){.kind = TEXT,
                       .text = steps[step->first + n].name,
                       .length = steps[step->first + n].count};
        break;
    case A_RECORD:
    case A_ARRAY:
    case A_MAP:
        at = after_parts(s, steps, step, at, end, depth + 1);
        item.kind = step->type == A_ARRAY ? LIST : OBJECT;
        item.length = step->count;
        break;
    default:
        return 0;
    }
    if (!at || at > end) {
        return 0;
    }
    if (step->node < 0) {
        return at;
    }
    *note(s, step->node, ABSENT) = item;
    return !(step->meaning || step->unit) || give_meaning(s, step) ? at : 0;
}

/* Reads an array or a map. They come in blocks, and a negative count is followed by a size. */
static Text after_blocks(Scan *s, const Step *steps, const Step *step, Text at, Text end,
                         int depth) {
    for (int64_t count, n; (at = after_long(at, end, &count)) && count;) {
        if (count > end - at || count < at - end ||
            (count < 0 && !(at = after_long(at, end, &n)))) {
            return 0;
        }
        for (count = count < 0 ? -count : count; count; count--) {
            Step part = steps[step->first];
            if (step->type == A_MAP) {
                if (!(at = after_length(at, end, &n)) || !is_utf8(at, at + n)) {
                    return 0;
                }
                if (step->node >= 0 && child_named(s, step->node, at, n) >= 0) {
                    /* The values' type is compiled again for each key that is wanted. */
                    const Step *keyed = steps + step->first;
                    const Step *last = keyed + step->count;
                    int32_t child = child_named(s, step->node, at, n);
                    while (keyed < last && keyed->node != child) {
                        keyed++;
                    }
                    if (keyed == last || is_noted(s, child)) {
                        return 0;
                    }
                    part = *keyed;
                }
                at += n;
            }
            if (!(at = after_datum(s, steps, &part, at, end, depth))) {
                return 0;
            }
        }
    }
    return at;
}

static Text after_parts(Scan *s, const Step *steps, const Step *step, Text at, Text end,
                        int depth) {
    if (depth > DEEPEST) {
        return 0;
    }
    if (step->type != A_RECORD) {
        return after_blocks(s, steps, step, at, end, depth);
    }
    const Step *field = steps + step->first;
    const Step *last = field + step->count;
    for (; at && field < last; field++) {
        at = after_datum(s, steps, field, at, end, depth);
    }
    return at;
}

int scan_avro(Scan *s, const Plan *plan, Text at, Text end) {
    return after_datum(s, plan->steps, plan->steps, at, end, 0) && kind_of(s, ROOT) == OBJECT &&
           !is_connect(s) && finish_record(s, ROOT);
}
