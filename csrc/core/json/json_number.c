/* Reads a JSON number. It is an integer unless it has a fraction or an exponent. */
#include "../shared/number.h"
#include "json.h"

enum { MAX_DIGITS = 19 }; /* so many always fit 64 bits */

typedef struct {
    const uint8_t *at, *end;
    uint64_t digits; /* wraps past MAX_DIGITS */
    size_t count;    /* of digits, from the first that is not 0 */
    size_t fraction; /* how many digits follow the point */
    int exponent;    /* stops growing once m2m_make_real cannot take it */
    bool is_negative, is_real;
} numeral;

static inline bool at_digit(const numeral *n) {
    return n->at < n->end && *n->at >= '0' && *n->at <= '9';
}

static inline bool accept(numeral *n, uint8_t byte) {
    bool found = n->at < n->end && *n->at == byte;
    n->at += found;
    return found;
}

static inline bool scan_digits(numeral *n) {
    const uint8_t *start = n->at;
    for (; at_digit(n); n->at++) {
        n->digits = n->digits * 10 + (uint8_t)(*n->at - '0');
    }
    n->count += (size_t)(n->at - start);
    return n->at > start;
}

static inline bool scan_fraction(numeral *n) {
    const uint8_t *start = n->at;
    while (!n->count && accept(n, '0')) {
    }
    scan_digits(n);
    n->fraction = (size_t)(n->at - start);
    return n->fraction > 0;
}

static inline bool scan_exponent(numeral *n) {
    int sign = !accept(n, '+') && accept(n, '-') ? -1 : 1;
    const uint8_t *start = n->at;
    for (; at_digit(n); n->at++) {
        if (n->exponent <= 2 * M2M_NUMBER_MAX_TENS) {
            n->exponent = n->exponent * 10 + (*n->at - '0');
        }
    }
    n->exponent *= sign;
    return n->at > start;
}

/* In "01" or "1.5.2" the number is at fault, and not what follows it. */
static inline bool runs_on(numeral *n) {
    if (n->at == n->end) {
        return false;
    }
    uint8_t next = *n->at;
    return at_digit(n) || next == '.' || next == '+' || next == '-' || next == 'e' || next == 'E';
}

static inline bool scan(numeral *n) {
    n->is_negative = accept(n, '-');
    if (!accept(n, '0') && !scan_digits(n)) {
        return false;
    }
    if (accept(n, '.')) {
        n->is_real = true;
        if (!scan_fraction(n)) {
            return false;
        }
    }
    if (accept(n, 'e') || accept(n, 'E')) {
        n->is_real = true;
        if (!scan_exponent(n)) {
            return false;
        }
    }
    return !runs_on(n);
}

static inline bool to_integer(const numeral *n, int64_t *value) {
    *value = (int64_t)(n->is_negative ? 0 - n->digits : n->digits);
    return n->count <= MAX_DIGITS && n->digits <= (uint64_t)INT64_MAX + n->is_negative;
}

static inline bool to_real(const numeral *n, m2m_slice text, double *value) {
    if (n->count <= MAX_DIGITS && n->fraction <= M2M_NUMBER_MAX_TENS) {
        int tens = n->exponent - (int)n->fraction;
        if (tens >= -M2M_NUMBER_MAX_TENS && tens <= M2M_NUMBER_MAX_TENS) {
            double size = m2m_make_real(n->digits, tens);
            *value = n->is_negative ? -size : size;
            return true;
        }
    }
    return m2m_parse_real(text, M2M_FLOAT64, value) == M2M_OK;
}

m2m_status m2m_json_read_number(m2m_cursor *in, m2m_json_token *token) {
    numeral n = {.at = in->at, .end = in->end};
    if (!scan(&n)) {
        return m2m_json_fail(in, in->at, n.at, "a bad number");
    }
    m2m_slice text = {in->at, (size_t)(n.at - in->at)};
    token->kind = n.is_real ? M2M_JSON_REAL : M2M_JSON_INTEGER;
    if (!(n.is_real ? to_real(&n, text, &token->real) : to_integer(&n, &token->integer))) {
        return m2m_cursor_fail(in, M2M_LIMIT, "a number that does not fit 64 bits");
    }
    in->at = n.at;
    return M2M_OK;
}
