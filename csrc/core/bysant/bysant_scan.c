/* Finds where a Bysant value ends, in bytes that arrive in pieces. It builds nothing. */
#include "bysant_scan.h"

enum { ENVELOPE_OPCODE = 0x60 };

typedef struct {
    int64_t left; /* entries, or M2M_BYSANT_UNCOUNTED */
    m2m_bysant_kind kind;
    m2m_bysant_context context;
    uint32_t field; /* an object's next field */
    bool has_key;   /* a map's key has come, and its value has not */
} level;

static level *innermost(const m2m_bysant_scanner *scanner) {
    const m2m_buffer *levels = &scanner->levels;
    return levels->size ? (level *)(void *)(levels->bytes + levels->size) - 1 : NULL;
}

static bool wants_key(const level *open) {
    return open && open->kind == M2M_BYSANT_MAP && !open->has_key;
}

static m2m_bysant_context expected_context(const m2m_bysant_scanner *scanner, const level *open) {
    if (!open) {
        return scanner->context;
    }
    if (open->kind == M2M_BYSANT_OBJECT) {
        return m2m_bysant_field_context(&scanner->classes, open->field);
    }
    return wants_key(open) ? M2M_BYSANT_UIS : open->context;
}

static bool ends_level(const level *open, const m2m_bysant_token *token) {
    return open && open->left == M2M_BYSANT_UNCOUNTED && !open->has_key &&
           token->kind == M2M_BYSANT_NULL;
}

static void count_entry(level *open) {
    open->has_key = false;
    open->field++;
    open->left -= open->left > 0;
}

/* The functions that take a token leave the fault's offset to their caller. */
static m2m_status open_level(m2m_bysant_scanner *scanner, const m2m_bysant_token *token,
                             m2m_cursor *in) {
    level opened = {token->integer, token->kind, token->context, 0, false};
    if (token->kind == M2M_BYSANT_OBJECT) {
        m2m_bysant_class class;
        if (!m2m_bysant_find_class(&scanner->classes, token->integer, &class)) {
            return m2m_cursor_fail(in, M2M_MALFORMED, "object of an undefined class");
        }
        opened.left = class.fields;
        opened.field = class.first;
    }
    if (scanner->levels.size / sizeof opened >= scanner->limits.max_depth) {
        return m2m_cursor_fail(in, M2M_LIMIT, "nesting is too deep");
    }
    if (opened.left > 0 && (uint64_t)opened.left > scanner->limits.max_values - scanner->values) {
        return m2m_cursor_fail(in, M2M_LIMIT, "too many values");
    }
    m2m_slice bytes = {(const uint8_t *)&opened, sizeof opened};
    return m2m_buffer_append(&scanner->levels, &scanner->allocator, bytes)
               ? M2M_OK
               : m2m_cursor_fail(in, M2M_NO_MEMORY, "out of memory");
}

static m2m_status take_token(m2m_bysant_scanner *scanner, level *open,
                             const m2m_bysant_token *token, m2m_cursor *in) {
    scanner->in_chunks = token->kind == M2M_BYSANT_CHUNKED;
    if (token->kind == M2M_BYSANT_CLASS) {
        scanner->definition = (m2m_bysant_definition){M2M_BYSANT_AT_ID, token->integer == 1, {0}};
        return M2M_OK;
    }
    if (ends_level(open, token)) {
        open->left = 0;
        return M2M_OK;
    }
    if (wants_key(open)) {
        open->has_key = true;
        return token->kind == M2M_BYSANT_NULL ? m2m_cursor_fail(in, M2M_MALFORMED, "null as a key")
                                              : M2M_OK;
    }
    if (scanner->values++ == scanner->limits.max_values) {
        return m2m_cursor_fail(in, M2M_LIMIT, "too many values");
    }
    scanner->started = true;
    if (open) {
        count_entry(open);
    }
    return token->kind >= M2M_BYSANT_LIST ? open_level(scanner, token, in) : M2M_OK;
}

/* Takes one chunk, one step of a class definition, or one token. */
static m2m_status advance(m2m_bysant_scanner *scanner, m2m_cursor *in) {
    m2m_bysant_token token = {0};
    m2m_status status;
    if (scanner->in_chunks) {
        status = m2m_bysant_read_chunk(in, &token.string);
        scanner->in_chunks = status || token.string.size;
        return status;
    }
    if (scanner->definition.step) {
        status = m2m_bysant_define(&scanner->classes, &scanner->allocator, &scanner->definition, in,
                                   &token);
        scanner->in_chunks = token.kind == M2M_BYSANT_CHUNKED;
        return status;
    }
    level *open = innermost(scanner);
    size_t offset = m2m_cursor_offset(in);
    status = m2m_bysant_read(in, expected_context(scanner, open), &token);
    if (!status) {
        status = take_token(scanner, open, &token, in);
        in->fault.offset = offset;
    }
    return status;
}

/* Closes the levels that are full, and tells whether that ends the value. */
static bool settle(m2m_bysant_scanner *scanner) {
    if (scanner->in_chunks || scanner->definition.step) {
        return false;
    }
    const level *open = innermost(scanner);
    for (; open && open->left == 0; open = innermost(scanner)) {
        scanner->levels.size -= sizeof *open;
    }
    return scanner->started && !open;
}

m2m_status m2m_bysant_scan(m2m_bysant_scanner *scanner, m2m_slice input, size_t *size,
                           m2m_fault *fault) {
    size_t max_size = scanner->limits.max_size;
    m2m_slice allowed = {input.bytes, input.size < max_size ? input.size : max_size};
    m2m_cursor in = m2m_cursor_at(allowed, scanner->scanned);
    m2m_status status;
    do {
        status = advance(scanner, &in);
    } while (!status && !settle(scanner));
    scanner->scanned = m2m_cursor_offset(&in);
    *fault = in.fault;
    if (status == M2M_SHORT && input.size >= max_size) {
        return m2m_fail(fault, M2M_LIMIT, "too many bytes", max_size);
    }
    if (!status) {
        *size = scanner->scanned;
        scanner->scanned = scanner->values = 0;
        scanner->started = false;
    }
    return status;
}

m2m_status m2m_m3da_scan(m2m_bysant_scanner *scanner, m2m_slice input, size_t *size,
                         m2m_fault *fault) {
    if (input.size && input.bytes[0] != ENVELOPE_OPCODE) {
        return m2m_fail(fault, M2M_MALFORMED, "not an M3DA envelope", 0);
    }
    return m2m_bysant_scan(scanner, input, size, fault);
}

void m2m_bysant_scanner_free(m2m_bysant_scanner *scanner) {
    m2m_buffer_free(&scanner->levels, &scanner->allocator);
    m2m_bysant_classes_free(&scanner->classes, &scanner->allocator);
}
