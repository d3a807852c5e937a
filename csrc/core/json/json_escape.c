/* Writes the inside of a JSON string, with only the escapes that it must have. */
#include "json_word.h"

static uint8_t *put_escape(uint8_t *out, uint8_t byte) {
    static const uint8_t letters[] = "uuuuuuuubtnufruuuuuuuuuuuuuuuuuu"; /* by control character */
    static const uint8_t digits[] = "0123456789abcdef";
    uint8_t letter = byte < ' ' ? letters[byte] : byte;
    *out++ = '\\';
    *out++ = letter;
    if (letter == 'u') {
        out = m2m_put_slice(out, M2M_LITERAL("00"));
        *out++ = digits[byte >> 4];
        *out++ = digits[byte & 0xF];
    }
    return out;
}

uint8_t *m2m_json_escape(uint8_t *out, m2m_slice text) {
    const uint8_t *at = text.bytes, *end = at + text.size;
    for (uint64_t seen = 0;;) {
        size_t size = m2m_copy_plain(out, at, end, &seen);
        out += size;
        at += size;
        if (at == end) {
            return out;
        }
        out = put_escape(out, *at++);
    }
}
