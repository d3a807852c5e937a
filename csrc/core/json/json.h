/* JSON, as RFC 8259 has it: a reader that gives a token at a time, and strings' escapes. */
#ifndef M2M_JSON_H
#define M2M_JSON_H

#include "../shared/bytes.h"

enum {
    M2M_JSON_MAX_DEPTH = 1000, /* the top value is at level 1 */
    M2M_JSON_SLACK = 8         /* bytes that may be written past the end of a string */
};

typedef enum {
    M2M_JSON_NULL,
    M2M_JSON_FALSE,
    M2M_JSON_TRUE,
    M2M_JSON_INTEGER,
    M2M_JSON_REAL,
    M2M_JSON_STRING,
    M2M_JSON_KEY,
    M2M_JSON_LIST,
    M2M_JSON_MAP,
    M2M_JSON_END /* of the innermost list or map */
} m2m_json_kind;

typedef struct {
    m2m_json_kind kind;
    union {
        int64_t integer;
        double real;
        m2m_slice text; /* with its escapes undone; good until the next token */
    };
} m2m_json_token;

typedef struct {
    size_t max_depth;  /* at most M2M_JSON_MAX_DEPTH */
    size_t max_tokens; /* commas and colons count too */
    bool refuses_nul_in_keys;
} m2m_json_rules;

typedef struct {
    m2m_cursor in;
    m2m_json_rules rules;
    uint8_t *scratch;
    size_t depth, tokens;
    enum { M2M_JSON_BEFORE_VALUE, M2M_JSON_AFTER_OPENING, M2M_JSON_AFTER_VALUE } place;
    bool in_map;
    uint8_t was_in_map[M2M_JSON_MAX_DEPTH / 8]; /* a bit for each open list or map */
} m2m_json_reader;

/* How many bytes the reader needs for undoing a document's escapes. */
size_t m2m_json_scratch_size(m2m_slice text);
/* Starts on a whole document, past its byte order mark if it has one. */
void m2m_json_start(m2m_json_reader *reader, m2m_slice text, const m2m_json_rules *rules,
                    uint8_t *scratch);
/* Gives the next token that the grammar allows. The value is whole once `depth` is 0 after one.
 * A failure is final, and `in.fault` tells of it. */
m2m_status m2m_json_read(m2m_json_reader *reader, m2m_json_token *token);
/* Checks that only white space follows the value. */
m2m_status m2m_json_finish(m2m_json_reader *reader);

/* Each reads the token that starts at the cursor. */
m2m_status m2m_json_read_number(m2m_cursor *in, m2m_json_token *token);
m2m_status m2m_json_read_string(m2m_cursor *in, uint8_t *scratch, m2m_slice *text);

static inline size_t m2m_json_escape_room(size_t size) {
    return 6 * size + M2M_JSON_SLACK;
}

/* Writes the inside of a string, and returns the position after it. It does not check for UTF-8. */
uint8_t *m2m_json_escape(uint8_t *out, m2m_slice text);

bool m2m_json_is_utf8(m2m_slice text);
/* Records the first character from the cursor on that is not UTF-8. There must be one. */
m2m_status m2m_json_fail_utf8(m2m_cursor *in);

/* Records a fault that starts at `start` and was found at `found`. If that is the end of the
 * input, more bytes could have made it right. */
static inline m2m_status m2m_json_fail(m2m_cursor *in, const uint8_t *start, const uint8_t *found,
                                       const char *reason) {
    in->at = start;
    return m2m_cursor_fail(in, found == in->end ? M2M_SHORT : M2M_MALFORMED, reason);
}

#endif
