/* Scan Protobuf's wire format, by the steps that its descriptor was compiled to. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "scan.h"

/* As descriptor.proto numbers them. */
enum Type {
    P_DOUBLE = 1,
    P_FLOAT,
    P_INT64,
    P_UINT64,
    P_INT32,
    P_FIXED64,
    P_FIXED32,
    P_BOOL,
    P_STRING,
    P_GROUP,
    P_MESSAGE,
    P_BYTES,
    P_UINT32,
    P_ENUM,
    P_SFIXED32,
    P_SFIXED64,
    P_SINT32,
    P_SINT64
};

enum Wire { VARINT, EIGHT_BYTES, COUNTED, GROUP, FOUR_BYTES = 5 };

static const unsigned char WIRES[P_SINT64 + 1] = {
    [P_DOUBLE] = EIGHT_BYTES,  [P_FIXED64] = EIGHT_BYTES, [P_SFIXED64] = EIGHT_BYTES,
    [P_GROUP] = GROUP,         [P_FLOAT] = FOUR_BYTES,    [P_FIXED32] = FOUR_BYTES,
    [P_SFIXED32] = FOUR_BYTES, [P_STRING] = COUNTED,      [P_MESSAGE] = COUNTED,
    [P_BYTES] = COUNTED,
};

/* A tag or a length, which the library takes in five bytes at most. */
static inline Text after_short_varint(Text at, Text end, uint64_t *value) {
    Text after = after_varint(at, end, value);
    return after && after - at <= 5 && *value <= UINT32_MAX ? after : 0;
}

/* `raw` gets the bits of a number, or the length of what is counted. */
static inline Text after_wire(Text at, Text end, int wire, uint64_t *raw) {
    switch (wire) {
    case VARINT:
        return after_varint(at, end, raw);
    case EIGHT_BYTES:
        *raw = word_at(at);
        return end - at < 8 ? 0 : at + 8;
    case FOUR_BYTES:
        *raw = (uint32_t)word_at(at);
        return end - at < 4 ? 0 : at + 4;
    case COUNTED:
        return (at = after_short_varint(at, end, raw)) && *raw <= (uint64_t)(end - at) ? at + *raw
                                                                                       : 0;
    default:
        return 0;
    }
}

/* The decimal of six to nine digits that the float stands for. */
static double as_written(uint32_t bits) {
    static const double TENS[] = {1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12};
    float real;
    memcpy(&real, &bits, sizeof real);
    double size = fabs(real);
    double found = real;
    if (!isfinite(real) || !real) {
        return real;
    }
    if (size >= 1e-4 && size < 1e6) { /* Here its products with these powers are exact. */
        int places = 0;
        while (size * TENS[places] < 1e5) {
            places++;
        }
        for (int last = places + 3; places <= last; places++) {
            if ((float)(found = rint(real * TENS[places]) / TENS[places]) == real) {
                break;
            }
        }
        return found;
    }
    char spelled[32];
    for (int digits = 6; digits <= 9; digits++) {
        snprintf(spelled, sizeof spelled, "%.*g", digits, real);
        if ((float)(found = strtod(spelled, 0)) == real) {
            break;
        }
    }
    return found;
}

static int note_unsigned(Scan *s, int32_t node, uint64_t raw) {
    if (raw <= INT64_MAX) {
        note(s, node, INTEGER)->integer = raw;
        return 1;
    }
    if (!has_spare(s, 20)) {
        return 0;
    }
    int length = spell_integer(s->spare, raw / 10);
    s->spare[length++] = '0' + raw % 10;
    note_text(s, node, DIGITS, s->spare, length);
    s->spare += length;
    return 1;
}

/* Notes a field that is not a message, from its `raw` bits or length. `end` is where it ends. */
static inline int note_scalar(Scan *s, const Step *steps, const Step *field, uint64_t raw,
                              Text end) {
    int32_t node = field->node;
    switch (field->type) {
    case P_DOUBLE:
        note(s, node, REAL)->integer = raw;
        return 1;
    case P_FLOAT:
        note(s, node, REAL)->real = as_written(raw);
        return 1;
    case P_INT64:
    case P_SFIXED64:
        note(s, node, INTEGER)->integer = raw;
        return 1;
    case P_INT32:
    case P_SFIXED32:
        note(s, node, INTEGER)->integer = (int32_t)raw;
        return 1;
    case P_UINT32:
    case P_FIXED32:
        note(s, node, INTEGER)->integer = (uint32_t)raw;
        return 1;
    case P_UINT64:
    case P_FIXED64:
        return note_unsigned(s, node, raw);
    case P_SINT32:
        note(s, node, INTEGER)->integer = unzigzag((uint32_t)raw);
        return 1;
    case P_SINT64:
        note(s, node, INTEGER)->integer = unzigzag(raw);
        return 1;
    case P_BOOL:
        note(s, node, BOOLEAN)->integer = raw != 0;
        return 1;
    case P_STRING:
        note_text(s, node, TEXT, end - raw, raw);
        return 1;
    case P_BYTES:
        note_text(s, node, BYTES, end - raw, raw);
        return 1;
    case P_ENUM:
        for (const Step *symbol = steps + field->first;
             symbol < steps + field->first + field->count; symbol++) {
            if ((uint64_t)(int64_t)symbol->number == raw) {
                note_text(s, node, TEXT, symbol->name, symbol->count);
                return 1;
            }
        }
    }
    return 0;
}

/* The field with this number, or null. Fields tend to come in their order, so the search starts
 * after the last one found. */
static inline const Step *field_numbered(const Step *fields, int32_t count, uint64_t number,
                                         int32_t *next) {
    for (int32_t tried = 0, k = *next; tried < count; tried++) {
        const Step *field = fields + k;
        k = k + 1 < count ? k + 1 : 0;
        if ((uint64_t)field->number == number) {
            *next = k;
            return field;
        }
    }
    return 0;
}

/* Whether these bytes are a whole number of values of one wire type. */
static int is_packed(Text at, Text end, int wire) {
    for (uint64_t raw; at && at < end;) {
        at = after_wire(at, end, wire, &raw);
    }
    return at == end;
}

/* Notes a message's wanted fields: first their defaults, and then the values that it holds. */
static int read_message(Scan *s, const Step *steps, const Step *message, Text at, Text end,
                        int depth) {
    const Step *fields = steps + message->first;
    uint64_t groups = 0;
    uint64_t tag;
    uint64_t raw;
    int32_t next = 0;
    if (depth > DEEPEST) {
        return 0;
    }
    int wanted = message->node >= 0 && !message->repeated;
    if (wanted) {
        note(s, message->node, OBJECT)->length = message->count;
    }
    for (const Step *field = fields; wanted && field < fields + message->count; field++) {
        if (field->node < 0) {
            continue;
        }
        if (!field->implicit && !field->repeated) {
            note(s, field->node, ABSENT);
        } else if (field->repeated) {
            note(s, field->node, LIST);
        } else if (!note_scalar(s, steps, field, 0, at)) {
            return 0;
        }
    }
    while (at < end) {
        if (!(at = after_short_varint(at, end, &tag)) || tag < 8 ||
            !(at = after_wire(at, end, tag & 7, &raw))) {
            return 0;
        }
        const Step *field = field_numbered(fields, message->count, tag >> 3, &next);
        if (!field) {
            continue;
        }
        if ((tag & 7) != WIRES[field->type]) {
            if (!field->repeated || (tag & 7) != COUNTED ||
                !is_packed(at - raw, at, WIRES[field->type])) {
                return 0;
            }
            continue;
        }
        /* The library merges a message that comes twice, and clears a oneof's other members. */
        uint64_t group = field->group ? 1ull << field->group : 0;
        if (groups & group) {
            return 0;
        }
        groups |= group;
        if (field->type == P_MESSAGE) {
            if (!read_message(s, steps, field, at - raw, at, depth + 1)) {
                return 0;
            }
        } else if (field->type == P_STRING && !is_utf8(at - raw, at)) {
            return 0;
        } else if (field->node >= 0 && !field->repeated && !note_scalar(s, steps, field, raw, at)) {
            return 0;
        }
    }
    return !wanted || !message->meaning || give_meaning(s, message);
}

int scan_protobuf(Scan *s, const Plan *plan, Text at, Text end) {
    return read_message(s, plan->steps, plan->steps, at, end, 0) && kind_of(s, ROOT) == OBJECT &&
           !is_connect(s) && finish_record(s, ROOT);
}
