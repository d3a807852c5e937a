/* JSON's grammar: which token may come next. It keeps its place in the reader and not in calls, so
 * depth costs no stack, and the caller may stop between any two tokens. */
#include "json.h"

#define UNEXPECTED "unexpected character"

/* Returns the next byte that is not white space, and stays on it; -1 at the end. */
static inline int peek(m2m_cursor *in) {
    for (; in->at < in->end; in->at++) {
        uint8_t byte = *in->at;
        if (byte > ' ' || (byte != ' ' && byte != '\n' && byte != '\r' && byte != '\t')) {
            return byte;
        }
    }
    return -1;
}

static inline void take_mark(m2m_json_reader *reader) {
    reader->in.at++;
    reader->tokens++;
}

/* Returns where the input first differs from the word, or ends. */
static const uint8_t *match(const m2m_cursor *in, m2m_slice word) {
    const uint8_t *at = in->at;
    for (size_t i = 0; i < word.size && at < in->end && *at == word.bytes[i]; i++) {
        at++;
    }
    return at;
}

static bool starts_with(const m2m_cursor *in, m2m_slice word) {
    return (size_t)(match(in, word) - in->at) == word.size;
}

static bool starts_token(const m2m_cursor *in) {
    m2m_slice firsts = M2M_LITERAL("[]{}:,\"-0123456789");
    return memchr(firsts.bytes, *in->at, firsts.size) || starts_with(in, M2M_LITERAL("true")) ||
           starts_with(in, M2M_LITERAL("false")) || starts_with(in, M2M_LITERAL("null"));
}

/* The reason is for a token that is out of place. */
static m2m_status refuse(m2m_cursor *in, const char *reason) {
    if (in->at == in->end) {
        return m2m_cursor_fail(in, M2M_SHORT, "unexpected end of data");
    }
    return m2m_cursor_fail(in, M2M_MALFORMED, starts_token(in) ? reason : UNEXPECTED);
}

static m2m_status read_word(m2m_cursor *in, m2m_slice word) {
    if (!starts_with(in, word)) {
        return m2m_json_fail(in, in->at, match(in, word), UNEXPECTED);
    }
    in->at += word.size;
    return M2M_OK;
}

static m2m_status open_level(m2m_json_reader *reader, bool is_map, m2m_json_token *token) {
    uint8_t *bits = &reader->was_in_map[reader->depth / 8];
    unsigned shift = reader->depth++ % 8;
    unsigned outer = shift ? *bits & ((1U << shift) - 1) : 0;
    *bits = (uint8_t)(outer | (unsigned)reader->in_map << shift);
    reader->in_map = is_map;
    reader->in.at++;
    reader->place = M2M_JSON_AFTER_OPENING;
    token->kind = is_map ? M2M_JSON_MAP : M2M_JSON_LIST;
    return M2M_OK;
}

static m2m_status close_level(m2m_json_reader *reader, m2m_json_token *token) {
    take_mark(reader);
    reader->depth--;
    reader->in_map = reader->was_in_map[reader->depth / 8] >> reader->depth % 8 & 1;
    reader->place = M2M_JSON_AFTER_VALUE;
    token->kind = M2M_JSON_END;
    return M2M_OK;
}

static m2m_status read_value(m2m_json_reader *reader, m2m_json_token *token) {
    m2m_cursor *in = &reader->in;
    int first = peek(in);
    if (first >= 0 && reader->depth == reader->rules.max_depth) {
        return m2m_cursor_fail(in, M2M_LIMIT, "nesting too deep");
    }
    reader->tokens++;
    reader->place = M2M_JSON_AFTER_VALUE;
    if ((first >= '0' && first <= '9') || first == '-') {
        return m2m_json_read_number(in, token);
    }
    switch (first) {
    case '"':
        token->kind = M2M_JSON_STRING;
        return m2m_json_read_string(in, reader->scratch, &token->text);
    case '[':
    case '{':
        return open_level(reader, first == '{', token);
    case 't':
        token->kind = M2M_JSON_TRUE;
        return read_word(in, M2M_LITERAL("true"));
    case 'f':
        token->kind = M2M_JSON_FALSE;
        return read_word(in, M2M_LITERAL("false"));
    case 'n':
        token->kind = M2M_JSON_NULL;
        return read_word(in, M2M_LITERAL("null"));
    default:
        return refuse(in, UNEXPECTED);
    }
}

static m2m_status read_key(m2m_json_reader *reader, m2m_json_token *token) {
    m2m_cursor *in = &reader->in;
    int first = peek(in);
    if (first != '"') {
        return refuse(in, first == '}' ? UNEXPECTED : "quoted object property name expected");
    }
    const uint8_t *quote = in->at;
    m2m_status status = m2m_json_read_string(in, reader->scratch, &token->text);
    if (status) {
        return status;
    }
    if (reader->rules.refuses_nul_in_keys && memchr(token->text.bytes, 0, token->text.size)) {
        return m2m_json_fail(in, quote, quote, "a NUL in a key");
    }
    reader->tokens++;
    if (peek(in) != ':') {
        return refuse(in, "object property name separator ':' expected");
    }
    take_mark(reader);
    reader->place = M2M_JSON_BEFORE_VALUE;
    token->kind = M2M_JSON_KEY;
    return M2M_OK;
}

static m2m_status read_token(m2m_json_reader *reader, m2m_json_token *token) {
    if (reader->place != M2M_JSON_BEFORE_VALUE) {
        int next = peek(&reader->in);
        if (next == (reader->in_map ? '}' : ']')) {
            return close_level(reader, token);
        }
        if (reader->place == M2M_JSON_AFTER_VALUE) {
            if (next != ',') {
                return refuse(&reader->in, reader->in_map ? "object value separator ',' expected"
                                                          : "array value separator ',' expected");
            }
            take_mark(reader);
        }
        if (reader->in_map) {
            return read_key(reader, token);
        }
    }
    return read_value(reader, token);
}

size_t m2m_json_scratch_size(m2m_slice text) {
    return memchr(text.bytes, '\\', text.size) ? text.size + M2M_JSON_SLACK : 0;
}

void m2m_json_start(m2m_json_reader *reader, m2m_slice text, const m2m_json_rules *rules,
                    uint8_t *scratch) {
    m2m_slice mark = M2M_LITERAL("\xEF\xBB\xBF");
    reader->in = m2m_cursor_at(text, 0);
    reader->in.at += starts_with(&reader->in, mark) ? mark.size : 0;
    reader->depth = reader->tokens = 0;
    reader->rules = *rules;
    reader->scratch = scratch;
    reader->place = M2M_JSON_BEFORE_VALUE;
    reader->in_map = false;
}

m2m_status m2m_json_read(m2m_json_reader *reader, m2m_json_token *token) {
    m2m_status status = read_token(reader, token);
    if (!status && reader->tokens > reader->rules.max_tokens) {
        size_t last_byte = m2m_cursor_offset(&reader->in) - 1;
        return m2m_fail(&reader->in.fault, M2M_LIMIT, "too many tokens", last_byte);
    }
    return status;
}

m2m_status m2m_json_finish(m2m_json_reader *reader) {
    return peek(&reader->in) < 0 ? M2M_OK : refuse(&reader->in, UNEXPECTED);
}
