/* Bysant's tokens, its stream scanner, and columns. */
#include "core/bysant/bysant_scan.h"
#include "core/bysant/column.h"
#include "core/shared/ieee.h"
#include "fuzz.h"

enum { MAX_TOKENS = 64 };

static bool same_real(double a, double b) {
    return m2m_double_bits(a) == m2m_double_bits(b);
}

static size_t put_token(uint8_t *out, m2m_bysant_context context, const m2m_bysant_token *token) {
    switch (token->kind) {
    case M2M_BYSANT_BOOLEAN:
        return m2m_bysant_put_boolean(out, context, token->integer);
    case M2M_BYSANT_INTEGER:
        return m2m_bysant_put_integer(out, context, token->integer);
    case M2M_BYSANT_REAL:
        return m2m_bysant_put_real(out, context, token->real);
    case M2M_BYSANT_STRING:
        return m2m_bysant_put_string(out, context, token->string);
    case M2M_BYSANT_LIST:
    case M2M_BYSANT_MAP:
        return m2m_bysant_put_collection(out, context, token);
    case M2M_BYSANT_OBJECT:
        return m2m_bysant_put_object(out, (uint32_t)token->integer);
    default:
        return m2m_bysant_put_null(out, context);
    }
}

static bool can_be_written(const m2m_bysant_token *token) {
    return token->kind != M2M_BYSANT_CHUNKED && token->kind != M2M_BYSANT_CLASS &&
           (token->kind < M2M_BYSANT_LIST || (uint64_t)token->integer <= UINT32_MAX);
}

static void check_rewriting(m2m_bysant_context context, const m2m_bysant_token *token) {
    uint8_t *out = malloc(m2m_bysant_string_room(token->string.size));
    m2m_cursor in = m2m_cursor_at((m2m_slice){out, put_token(out, context, token)}, 0);
    m2m_bysant_token again = {0};
    CHECK(m2m_bysant_read(&in, context, &again) == M2M_OK && !m2m_cursor_left(&in));
    CHECK(again.kind == token->kind && again.integer == token->integer);
    CHECK(same_real(again.real, token->real));
    CHECK(again.context == token->context || !token->integer);
    CHECK(again.kind != M2M_BYSANT_STRING || m2m_slice_equals(again.string, token->string));
    free(out);
}

/* Chance seldom makes a token of a wide integer, so the bytes also stand for one of any width. */
static void check_integer(fuzz_input input) {
    m2m_cursor in = m2m_cursor_at(input.bytes, 0);
    uint64_t bits;
    if (m2m_cursor_number(&in, sizeof bits, &bits) == M2M_OK) {
        bits >>= input.cuts % 64;
        m2m_bysant_token token = {.kind = M2M_BYSANT_INTEGER,
                                  .integer = (int64_t)(input.options & 64 ? ~bits : bits)};
        check_rewriting(M2M_BYSANT_GLOBAL, &token);
        check_rewriting(M2M_BYSANT_NUMBER, &token);
    }
}

static void check_cut_short(m2m_bysant_context context, m2m_slice bytes) {
    m2m_bysant_token token;
    m2m_cursor in = m2m_cursor_at(bytes, 0);
    CHECK(m2m_bysant_read(&in, context, &token) == M2M_SHORT && in.at == in.start);
}

/* Returns how many of the tokens were numbers. */
static size_t check_tokens(fuzz_input input, m2m_bysant_context context, m2m_number *numbers) {
    m2m_cursor in = m2m_cursor_at(input.bytes, 0);
    size_t count = 0;
    for (int i = 0; i < MAX_TOKENS; i++) {
        const uint8_t *start = in.at;
        m2m_bysant_token token = {0};
        if (m2m_bysant_read(&in, context, &token)) {
            CHECK(in.at == start && in.fault.reason && in.fault.offset <= input.bytes.size);
            break;
        }
        check_cut_short(context, (m2m_slice){start, input.cuts % (size_t)(in.at - start)});
        if (can_be_written(&token)) {
            check_rewriting(context, &token);
        }
        if (token.kind == M2M_BYSANT_INTEGER || token.kind == M2M_BYSANT_REAL) {
            numbers[count++] =
                (m2m_number){token.kind == M2M_BYSANT_REAL, token.integer, token.real};
        }
    }
    return count;
}

static uint64_t scan(fuzz_input input, m2m_bysant_context context, unsigned cuts) {
    m2m_bysant_limits tight = {40, 3, 12};
    m2m_bysant_limits loose = {SIZE_MAX, 64, 1000000};
    m2m_bysant_scanner scanner = {
        .allocator = HEAP, .context = context, .limits = input.options & 8 ? tight : loose};
    fuzz_stream stream = {.whole = input.bytes, .cuts = cuts};
    m2m_status status = M2M_SHORT;
    m2m_fault fault = {NULL, 0};
    uint64_t digest = 0;
    while (stream_advance(&stream) && status == M2M_SHORT) {
        size_t size;
        while (!(status = (input.options & 16 ? m2m_m3da_scan : m2m_bysant_scan)(
                     &scanner, stream_view(&stream), &size, &fault))) {
            CHECK(size && size <= stream.arrived - stream.used && size <= scanner.limits.max_size);
            stream.used += size;
            note(&digest, size);
        }
        CHECK(fault.reason && fault.offset <= stream.arrived - stream.used);
    }
    note(&digest, status);
    note(&digest, fault.offset);
    m2m_bysant_scanner_free(&scanner);
    return digest;
}

static bool same_number(m2m_number a, m2m_number b) {
    return a.is_real == b.is_real && a.integer == b.integer && same_real(a.real, b.real);
}

static m2m_number add(m2m_number a, m2m_number b) {
    return (m2m_number){a.is_real, a.integer + b.integer, a.real + b.real};
}

static void check_deltas(const m2m_column_plan *plan, const m2m_number *entries,
                         const m2m_number *values) {
    int64_t sum = plan->start.integer;
    for (size_t i = 0; i <= plan->count; i++) {
        sum += i ? entries[i - 1].integer : 0;
        if (plan->step.is_real) {
            int64_t divisor = (int64_t)(1 / plan->step.real + 0.5);
            CHECK(same_number((m2m_number){true, 0, (double)sum / (double)divisor}, values[i]));
        } else {
            CHECK(same_number((m2m_number){false, sum * plan->step.integer, 0}, values[i]));
        }
    }
}

static void check_periodic(const m2m_column_plan *plan, const m2m_number *entries,
                           const m2m_number *values, size_t count) {
    size_t at = 1;
    CHECK(same_number(plan->start, values[0]) && plan->count % 2 == 1);
    for (size_t i = 0; i < plan->count; i++) {
        for (int64_t run = i % 2 ? 1 : entries[i].integer; run > 0; run--, at++) {
            m2m_number next = add(values[at - 1], plan->step);
            CHECK(at < count && same_number(i % 2 ? add(next, entries[i]) : next, values[at]));
        }
    }
    CHECK(at == count);
}

static void check_column(const m2m_number *values, size_t count, bool compact) {
    m2m_number *entries = malloc(2 * count * sizeof *entries);
    m2m_column_plan plan = m2m_column_choose(values, count, compact, entries);
    if (plan.form == M2M_COLUMN_PERIODIC) {
        check_periodic(&plan, entries, values, count);
    } else if (plan.form == M2M_COLUMN_DELTAS) {
        CHECK(plan.count == count - 1);
        check_deltas(&plan, entries, values);
    } else {
        CHECK(plan.count == count);
        for (size_t i = 0; i < count; i++) {
            CHECK(same_number(entries[i], values[i]));
        }
    }
    free(entries);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    fuzz_input input = read_input(data, size);
    m2m_bysant_context context = (input.options & 7) % M2M_BYSANT_CONTEXTS;
    m2m_number numbers[MAX_TOKENS];
    size_t count = check_tokens(input, context, numbers);
    check_integer(input);
    if (count >= 2) {
        check_column(numbers, count, input.options & 32);
    }
    CHECK(scan(input, context, input.cuts) == scan(input, context, 0));
    return 0;
}
