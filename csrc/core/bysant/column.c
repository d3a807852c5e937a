/* Chooses the smallest form in which M3DA can carry a column of numbers exactly. */
#include "column.h"

#include "../shared/ieee.h"

#define UNFIT (SIZE_MAX / 4)
#define MAX_SCALE INT64_C(1000000000)

typedef struct {
    const m2m_number *values;
    size_t count;
    bool compact;
    m2m_number *entries;
} column;

/* Fills in the form and the entries, or returns false if they would not give the values back. */
typedef bool builder(const column *c, m2m_column_plan *plan);

static m2m_number integer(int64_t value) {
    return (m2m_number){false, value, 0};
}

static m2m_number real(double value) {
    return (m2m_number){true, 0, value};
}

static bool same(m2m_number a, m2m_number b) {
    return a.is_real == b.is_real && a.integer == b.integer &&
           m2m_double_bits(a.real) == m2m_double_bits(b.real);
}

static size_t size_in(m2m_bysant_context context, m2m_number number) {
    uint8_t out[M2M_BYSANT_MAX_HEAD];
    bool for_reals = context == M2M_BYSANT_FLOAT32 || context == M2M_BYSANT_FLOAT64;
    if (!number.is_real) {
        return for_reals ? 0 : m2m_bysant_put_integer(out, context, number.integer);
    }
    bool exact = context != M2M_BYSANT_FLOAT32 || same(real((float)number.real), number);
    return exact ? m2m_bysant_put_real(out, context, number.real) : 0;
}

static size_t list_size(const column *c, const m2m_column_plan *plan, m2m_bysant_context context) {
    uint8_t out[M2M_BYSANT_MAX_HEAD];
    m2m_bysant_token head = {M2M_BYSANT_LIST, context, (int64_t)plan->count, 0, {NULL, 0}};
    size_t total =
        m2m_bysant_put_collection(out, plan->form ? M2M_BYSANT_LISTMAP : M2M_BYSANT_GLOBAL, &head);
    for (size_t i = 0; i < plan->count; i++) {
        size_t size = size_in(context, c->entries[i]);
        if (!size) {
            return UNFIT;
        }
        total += size;
    }
    return total;
}

static void measure(const column *c, m2m_column_plan *plan) {
    m2m_bysant_context last = c->compact ? M2M_BYSANT_FLOAT64 : M2M_BYSANT_NUMBER;
    plan->size = UNFIT;
    for (m2m_bysant_context context = M2M_BYSANT_GLOBAL; context <= last; context++) {
        size_t size = list_size(c, plan, context);
        if (size < plan->size) {
            plan->size = size;
            plan->context = context;
        }
    }
    if (plan->form) {
        plan->size +=
            1 + size_in(M2M_BYSANT_NUMBER, plan->step) + size_in(M2M_BYSANT_NUMBER, plan->start);
    }
}

static bool as_list(const column *c, m2m_column_plan *plan) {
    memcpy(c->entries, c->values, c->count * sizeof *c->values);
    *plan = (m2m_column_plan){.form = M2M_COLUMN_LIST, .count = c->count};
    return true;
}

/* Vectors are for columns of one kind. Integers must leave room for any sum or difference. */
static bool suits_vectors(const column *c) {
    bool is_real = c->values[0].is_real;
    for (size_t i = 0; i < c->count; i++) {
        m2m_number value = c->values[i];
        if (value.is_real != is_real || !m2m_is_finite(value.real) ||
            value.integer > INT64_MAX / 4 || value.integer < INT64_MIN / 4) {
            return false;
        }
    }
    return c->compact || !is_real;
}

static int64_t common_divisor(int64_t a, int64_t b) {
    while (b) {
        int64_t rest = a % b;
        a = b;
        b = rest;
    }
    return a < 0 ? -a : a;
}

/* Puts each value in `entries` as a whole number of 1/scale, if that is exact. */
static bool scale_up(const column *c, int64_t scale) {
    for (size_t i = 0; i < c->count; i++) {
        double scaled = c->values[i].real * (double)scale;
        if (!(scaled > -0x1p53 && scaled < 0x1p53)) {
            return false;
        }
        int64_t units = (int64_t)(scaled + (scaled < 0 ? -0.5 : 0.5));
        if (!same(real((double)units / (double)scale), c->values[i])) {
            return false;
        }
        c->entries[i] = integer(units);
    }
    return true;
}

static bool as_deltas(const column *c, m2m_column_plan *plan) {
    bool is_real = c->values[0].is_real;
    int64_t scale = 1;
    as_list(c, plan);
    while (is_real && !scale_up(c, scale)) {
        scale *= 10;
        if (scale > MAX_SCALE) {
            return false;
        }
    }
    int64_t unit = is_real ? scale : 0;
    for (size_t i = 0; i < c->count; i++) {
        unit = common_divisor(unit, c->entries[i].integer);
    }
    unit = unit ? unit : 1;
    int64_t divisor = scale / unit;
    m2m_number factor = is_real ? real(1 / (double)divisor) : integer(unit);
    *plan = (m2m_column_plan){M2M_COLUMN_DELTAS, factor, integer(c->entries[0].integer / unit), 0,
                              c->count - 1,      0};
    for (size_t i = 0; i < plan->count; i++) {
        c->entries[i].integer = (c->entries[i + 1].integer - c->entries[i].integer) / unit;
    }
    return true;
}

static m2m_number sum(m2m_number a, m2m_number b) {
    return a.is_real ? real(a.real + b.real) : integer(a.integer + b.integer);
}

static m2m_number difference(m2m_number a, m2m_number b) {
    return a.is_real ? real(a.real - b.real) : integer(a.integer - b.integer);
}

/* The step that most neighbours have between them, if most have the same, by majority vote. */
static m2m_number usual_step(const column *c) {
    m2m_number leader = integer(0);
    size_t lead = 0;
    for (size_t i = 1; i < c->count; i++) {
        m2m_number step = difference(c->values[i], c->values[i - 1]);
        leader = lead ? leader : step;
        lead = same(step, leader) ? lead + 1 : lead - 1;
    }
    return leader;
}

static bool as_periodic(const column *c, m2m_column_plan *plan) {
    *plan = (m2m_column_plan){M2M_COLUMN_PERIODIC, usual_step(c), c->values[0], 0, 0, 0};
    int64_t run = 0;
    for (size_t i = 1; i < c->count; i++) {
        m2m_number expected = sum(c->values[i - 1], plan->step);
        if (same(expected, c->values[i])) {
            run++;
            continue;
        }
        m2m_number shift = difference(c->values[i], expected);
        if (!same(sum(expected, shift), c->values[i])) {
            return false;
        }
        c->entries[plan->count++] = integer(run);
        c->entries[plan->count++] = shift;
        run = 0;
    }
    c->entries[plan->count++] = integer(run);
    return true;
}

m2m_column_plan m2m_column_choose(const m2m_number *values, size_t count, bool compact,
                                  m2m_number *entries) {
    static builder *const builders[] = {as_list, as_deltas, as_periodic};
    column c = {values, count, compact, entries};
    size_t candidates = suits_vectors(&c) ? sizeof builders / sizeof *builders : 1;
    builder *best = as_list;
    size_t least = UNFIT;
    m2m_column_plan plan;
    for (size_t i = 0; i < candidates; i++) {
        if (builders[i](&c, &plan)) {
            measure(&c, &plan);
            best = plan.size < least ? builders[i] : best;
            least = plan.size < least ? plan.size : least;
        }
    }
    best(&c, &plan);
    measure(&c, &plan);
    return plan;
}
