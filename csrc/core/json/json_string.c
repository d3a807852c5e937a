/* Reads a JSON string, and undoes its escapes. */
#include "json_word.h"

enum { HIGH_SURROGATE = 0xD800, LOW_SURROGATE = 0xDC00, SURROGATE_BITS = 10 };

/* What each short escape stands for, by the character after its backslash. */
static const uint8_t UNESCAPED[128] = {
    ['"'] = '"',  ['\\'] = '\\', ['/'] = '/',  ['b'] = '\b',
    ['f'] = '\f', ['n'] = '\n',  ['r'] = '\r', ['t'] = '\t',
};

static bool accept(const uint8_t **at, const uint8_t *end, uint8_t byte) {
    bool found = *at < end && **at == byte;
    *at += found;
    return found;
}

static bool read_hex(const uint8_t **at, const uint8_t *end, uint32_t *unit) {
    *unit = 0;
    for (int i = 0; i < 4; i++, ++*at) {
        if (*at == end) {
            return false;
        }
        uint32_t digit = **at - (uint32_t)'0';
        uint32_t letter = (**at | 0x20U) - 'a';
        if (digit > 9 && letter > 5) {
            return false;
        }
        *unit = *unit << 4 | (digit > 9 ? letter + 10 : digit);
    }
    return true;
}

static bool is_surrogate(uint32_t unit, uint32_t half) {
    return unit >> SURROGATE_BITS == half >> SURROGATE_BITS;
}

static bool read_code_point(const uint8_t **at, const uint8_t *end, uint32_t *code) {
    const uint8_t *start = *at;
    uint32_t low = 0;
    if (!read_hex(at, end, code)) {
        return false;
    }
    if (is_surrogate(*code, HIGH_SURROGATE)) {
        if (!accept(at, end, '\\') || !accept(at, end, 'u') || !read_hex(at, end, &low)) {
            return false;
        }
        if (is_surrogate(low, LOW_SURROGATE)) {
            *code = 0x10000 + ((*code - HIGH_SURROGATE) << SURROGATE_BITS) + low - LOW_SURROGATE;
            return true;
        }
    } else if (!is_surrogate(*code, LOW_SURROGATE)) {
        return true;
    }
    *at = start; /* half a pair, which no further bytes could complete */
    return false;
}

static uint8_t *put_utf8(uint8_t *out, uint32_t code) {
    static const uint8_t leads[] = {0, 0xC0, 0xE0, 0xF0};
    int more = (code >= 0x80) + (code >= 0x800) + (code >= 0x10000);
    *out++ = (uint8_t)(leads[more] | code >> 6 * more);
    while (more--) {
        *out++ = (uint8_t)(0x80 | (code >> 6 * more & 0x3F));
    }
    return out;
}

/* Moves from a backslash past its escape, and writes what that stands for. Or else it moves to
 * where the escape went wrong, and returns NULL. */
static inline uint8_t *unescape(uint8_t *out, const uint8_t **at, const uint8_t *end) {
    const uint8_t *after = *at + 1;
    if (after < end && *after < sizeof UNESCAPED && UNESCAPED[*after]) {
        *at += 2;
        *out = UNESCAPED[*after];
        return out + 1;
    }
    uint32_t code;
    bool is_good = accept(&after, end, 'u') && read_code_point(&after, end, &code);
    *at = after;
    return is_good ? put_utf8(out, code) : NULL;
}

/* Returns the first special byte or the end. `*seen` gathers the bits of the bytes before it. */
static inline const uint8_t *skip_plain(const uint8_t *at, const uint8_t *end, uint64_t *seen) {
    for (;; at += 8) {
        uint64_t word = m2m_load_word(at, end);
        uint64_t special = m2m_find_special(word);
        if (special) {
            *seen |= word & m2m_up_to_mark(special);
            return at + m2m_bytes_before_mark(special);
        }
        *seen |= word;
    }
}

m2m_status m2m_json_read_string(m2m_cursor *in, uint8_t *scratch, m2m_slice *text) {
    const uint8_t *first = in->at + 1, *end = in->end;
    uint64_t seen = 0;
    const uint8_t *at = skip_plain(first, end, &seen);
    *text = (m2m_slice){first, (size_t)(at - first)};
    if (at < end && *at == '\\') {
        uint8_t *out = m2m_put_slice(scratch, *text);
        while (at < end && *at == '\\') {
            const uint8_t *backslash = at;
            out = unescape(out, &at, end);
            if (!out) {
                return m2m_json_fail(in, backslash, at, "a bad escape");
            }
            size_t size = m2m_copy_plain(out, at, end, &seen);
            out += size;
            at += size;
        }
        *text = (m2m_slice){scratch, (size_t)(out - scratch)};
    }
    if (seen & M2M_HIGH_BITS && !m2m_json_is_utf8((m2m_slice){first, (size_t)(at - first)})) {
        return m2m_json_fail_utf8(in);
    }
    if (at == end) {
        return m2m_json_fail(in, in->at, end, "a string that does not end");
    }
    if (*at != '"') {
        return m2m_json_fail(in, at, at, "a control character in a string");
    }
    in->at = at + 1;
    return M2M_OK;
}
