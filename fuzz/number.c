/* Numbers as text, both ways, against the C library. */
#include "core/shared/number.h"

#include <errno.h>

#include "core/shared/ieee.h"
#include "fuzz.h"

/* The text as the C library writes numbers. The caller frees it. */
static char *normalized(m2m_slice text) {
    char *plain = calloc(text.size + 1, 1);
    CHECK(plain);
    for (size_t i = 0, size = 0; i < text.size; i++) {
        if (text.bytes[i] != ' ') {
            plain[size++] = (char)(text.bytes[i] == ',' ? '.' : text.bytes[i]);
        }
    }
    return plain;
}

static m2m_status check_real(m2m_slice text, m2m_precision precision, double *value) {
    m2m_status status = m2m_parse_real(text, precision, value);
    if (status != M2M_MALFORMED) {
        char *plain = normalized(text), *end;
        double expected = precision == M2M_FLOAT32 ? strtof(plain, &end) : strtod(plain, &end);
        CHECK(!*end && (status == M2M_OK) == m2m_is_finite(expected));
        CHECK(status || m2m_double_bits(*value) == m2m_double_bits(expected));
        free(plain);
    }
    return status;
}

static void check_real_format(double value, m2m_precision precision, m2m_number_style style) {
    uint8_t out[M2M_NUMBER_MAX_TEXT];
    double again;
    m2m_slice text = {out, m2m_format_real(out, value, precision, style)};
    value = precision == M2M_FLOAT32 ? (float)value : value;
    CHECK((text.size > 0) == m2m_is_finite(value));
    if (text.size) {
        CHECK(check_real(text, precision, &again) == M2M_OK && again == value);
        CHECK(style == M2M_NUMBER_TERSE || memchr(out, '.', text.size) ||
              memchr(out, 'e', text.size));
    }
}

static void check_integer_format(int64_t value) {
    uint8_t out[M2M_NUMBER_MAX_TEXT];
    int64_t again;
    m2m_slice text = {out, m2m_format_integer(out, value)};
    CHECK(m2m_parse_integer(text, &again) == M2M_OK && again == value);
}

static void check_integer(m2m_slice text) {
    int64_t value;
    double real;
    m2m_status status = m2m_parse_integer(text, &value);
    CHECK(status || (m2m_parse_real(text, M2M_FLOAT64, &real) == M2M_OK && real == (double)value));
    char *plain = normalized(text), *end;
    errno = 0;
    long long expected = strtoll(plain, &end, 10);
    if (status != M2M_MALFORMED && !*end) {
        CHECK(errno ? status == M2M_LIMIT : status == M2M_OK && value == expected);
    }
    free(plain);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    fuzz_input input = read_input(data, size);
    m2m_precision precision = input.options & 1 ? M2M_FLOAT32 : M2M_FLOAT64;
    m2m_number_style style = input.options & 2 ? M2M_NUMBER_LITERAL : M2M_NUMBER_TERSE;
    m2m_cursor in = m2m_cursor_at(input.bytes, 0);
    uint64_t bits;
    double value;
    check_integer(input.bytes);
    if (check_real(input.bytes, precision, &value) == M2M_OK) {
        check_real_format(value, precision, style);
    } else if (m2m_cursor_number(&in, sizeof bits, &bits) == M2M_OK) {
        check_real_format(m2m_bits_double(bits), precision, style);
        check_integer_format((int64_t)bits);
    }
    return 0;
}
