/* Reads Bysant tokens. */
#include "../shared/ieee.h"
#include "bysant_opcodes.h"

const uint8_t m2m_bysant_predefined[M2M_BYSANT_PREDEFINED_CLASSES][M2M_BYSANT_PREDEFINED_FIELDS] = {
    {M2M_BYSANT_LISTMAP, M2M_BYSANT_UIS, M2M_BYSANT_LISTMAP},   /* Envelope */
    {M2M_BYSANT_UIS, M2M_BYSANT_UIS, M2M_BYSANT_LISTMAP},       /* Message */
    {M2M_BYSANT_UIS, M2M_BYSANT_NUMBER, M2M_BYSANT_UIS},        /* Response */
    {M2M_BYSANT_NUMBER, M2M_BYSANT_NUMBER, M2M_BYSANT_LISTMAP}, /* DeltasVector */
    {M2M_BYSANT_NUMBER, M2M_BYSANT_NUMBER, M2M_BYSANT_LISTMAP}, /* QuasiPeriodicVector */
};

/* Blames the byte that was just taken. */
static m2m_status malformed(m2m_cursor *in, const char *reason) {
    return m2m_fail(&in->fault, M2M_MALFORMED, reason, m2m_cursor_offset(in) - 1);
}

static m2m_status bare(m2m_bysant_token *token, m2m_bysant_kind kind, int64_t integer) {
    token->kind = kind;
    token->integer = integer;
    return M2M_OK;
}

/* The opcode must be in one of the bands, which stand in order with no gaps. */
static inline m2m_status read_banded(m2m_cursor *in, const band *bands, size_t count,
                                     unsigned opcode, m2m_bysant_token *token) {
    if (opcode < bands[1].opcode) {
        return bare(token, M2M_BYSANT_INTEGER, bands->first + (int64_t)(opcode - bands->opcode));
    }
    const band *found = &bands[1];
    while (found < bands + count - 1 && opcode >= found[1].opcode) {
        found++;
    }
    uint64_t low;
    m2m_status status = m2m_cursor_number(in, found->extra, &low);
    uint64_t distance = (uint64_t)(opcode - found->opcode) << (8 * found->extra) | low;
    bare(token, M2M_BYSANT_INTEGER, found->first + found->direction * (int64_t)distance);
    return status;
}

static inline m2m_status read_string(m2m_cursor *in, const band *lengths, size_t count,
                                     unsigned opcode, m2m_bysant_token *token) {
    m2m_status status = read_banded(in, lengths, count, opcode, token);
    token->kind = M2M_BYSANT_STRING;
    return status ? status : m2m_cursor_take(in, (size_t)token->integer, &token->string);
}

static void interpret_fixed(m2m_bysant_context context, uint64_t bits, m2m_bysant_token *token) {
    if (context == M2M_BYSANT_INT32) {
        bare(token, M2M_BYSANT_INTEGER, (int32_t)(uint32_t)bits);
        return;
    }
    token->kind = M2M_BYSANT_REAL;
    token->real =
        context == M2M_BYSANT_FLOAT32 ? m2m_bits_float((uint32_t)bits) : m2m_bits_double(bits);
}

/* The four widest numbers, which the global and number contexts share. */
static m2m_status read_wide(m2m_cursor *in, unsigned opcode, m2m_bysant_token *token) {
    uint64_t bits;
    m2m_status status;
    if (opcode == OP_INT32 || opcode == OP_FLOAT32) {
        status = m2m_cursor_number(in, 4, &bits);
        interpret_fixed(opcode == OP_INT32 ? M2M_BYSANT_INT32 : M2M_BYSANT_FLOAT32, bits, token);
        return status;
    }
    status = m2m_cursor_number(in, 8, &bits);
    if (opcode == OP_INT64) {
        bare(token, M2M_BYSANT_INTEGER, (int64_t)bits);
    } else {
        interpret_fixed(M2M_BYSANT_FLOAT64, bits, token);
    }
    return status;
}

static m2m_status read_fixed(m2m_cursor *in, m2m_bysant_context context, m2m_bysant_token *token) {
    uint64_t bits;
    uint64_t is_value = 1;
    m2m_status status = m2m_cursor_number(in, fixed_width(context), &bits);
    if (!status && bits == fixed_escape(context)) {
        status = m2m_cursor_number(in, 1, &is_value);
    }
    if (is_value > 1) {
        return malformed(in, "an escape must be followed by 0 or 1");
    }
    if (is_value) {
        interpret_fixed(context, bits, token);
    } else {
        token->kind = M2M_BYSANT_NULL;
    }
    return status;
}

static inline m2m_status read_uis(m2m_cursor *in, unsigned opcode, m2m_bysant_token *token) {
    if (opcode < OP_UIS_CHUNKED) {
        return read_string(in, BANDS(uis_lengths), opcode, token);
    }
    if (opcode == OP_UIS_CHUNKED) {
        return bare(token, M2M_BYSANT_CHUNKED, 0);
    }
    if (opcode < OP_UINT32) {
        return read_banded(in, BANDS(uis_integers), opcode, token);
    }
    uint64_t number;
    m2m_status status = m2m_cursor_number(in, 4, &number);
    bare(token, M2M_BYSANT_INTEGER, (int64_t)number);
    return status;
}

static m2m_status read_collection(m2m_cursor *in, m2m_bysant_context context, unsigned opcode,
                                  m2m_bysant_token *token) {
    bool is_map = opcode >= opcodes_of(context, M2M_BYSANT_MAP).empty;
    token->kind = is_map ? M2M_BYSANT_MAP : M2M_BYSANT_LIST;
    token->context = M2M_BYSANT_GLOBAL;
    collection_opcodes opcodes = opcodes_of(context, token->kind);
    unsigned run = opcodes.shorts + 2U;
    unsigned form = opcode - opcodes.empty;
    if (form > 2 * run) {
        return malformed(in, "unknown opcode");
    }
    bool typed = form > run;
    form -= typed ? run : 0;
    token->integer = form == run ? M2M_BYSANT_UNCOUNTED : (int64_t)form;
    if (form == run - 1) {
        uint32_t more = 0;
        m2m_status status = m2m_bysant_read_unsigned(in, &more);
        if (status) {
            return status;
        }
        token->integer += more;
    }
    return typed ? m2m_bysant_read_context(in, &token->context) : M2M_OK;
}

static m2m_status read_class_related(m2m_cursor *in, unsigned opcode, m2m_bysant_token *token) {
    if (opcode < OP_LONG_OBJECT) {
        return bare(token, M2M_BYSANT_OBJECT, opcode - OP_OBJECT);
    }
    if (opcode == OP_LONG_OBJECT) {
        uint32_t id = 0;
        m2m_status status = m2m_bysant_read_unsigned(in, &id);
        bare(token, M2M_BYSANT_OBJECT, (int64_t)id + SHORT_OBJECTS);
        return status;
    }
    if (opcode <= OP_CLASS) {
        return bare(token, M2M_BYSANT_CLASS, opcode == OP_NAMED_CLASS);
    }
    return malformed(in, "unknown opcode");
}

static m2m_status read_global(m2m_cursor *in, unsigned opcode, m2m_bysant_token *token) {
    if (opcode >= OP_INT32) {
        return read_wide(in, opcode, token);
    }
    if (opcode >= global_integers->opcode) {
        return read_banded(in, BANDS(global_integers), opcode, token);
    }
    if (opcode <= OP_FALSE) {
        return bare(token, M2M_BYSANT_BOOLEAN, opcode == OP_TRUE);
    }
    if (opcode < OP_GLOBAL_CHUNKED) {
        return read_string(in, BANDS(global_lengths), opcode, token);
    }
    if (opcode == OP_GLOBAL_CHUNKED) {
        return bare(token, M2M_BYSANT_CHUNKED, 0);
    }
    return opcode < OP_OBJECT ? read_collection(in, M2M_BYSANT_GLOBAL, opcode, token)
                              : read_class_related(in, opcode, token);
}

static m2m_status read_token(m2m_cursor *in, m2m_bysant_context context, m2m_bysant_token *token) {
    if (is_fixed(context)) {
        return read_fixed(in, context, token);
    }
    uint64_t byte;
    m2m_status status = m2m_cursor_number(in, 1, &byte);
    unsigned opcode = (unsigned)byte;
    if (status || opcode == OP_NULL) {
        token->kind = M2M_BYSANT_NULL;
        return status;
    }
    switch (context) {
    case M2M_BYSANT_GLOBAL:
        return read_global(in, opcode, token);
    case M2M_BYSANT_UIS:
        return read_uis(in, opcode, token);
    case M2M_BYSANT_NUMBER:
        return opcode >= OP_INT32 ? read_wide(in, opcode, token)
                                  : read_banded(in, BANDS(number_integers), opcode, token);
    default:
        return read_collection(in, context, opcode, token);
    }
}

static m2m_status rewind_on_failure(m2m_cursor *in, const uint8_t *start, m2m_status status) {
    if (status) {
        in->at = start;
    }
    return status;
}

m2m_status m2m_bysant_read(m2m_cursor *in, m2m_bysant_context context, m2m_bysant_token *token) {
    const uint8_t *start = in->at;
    return rewind_on_failure(in, start, read_token(in, context, token));
}

m2m_status m2m_bysant_read_chunk(m2m_cursor *in, m2m_slice *chunk) {
    const uint8_t *start = in->at;
    uint64_t size;
    m2m_status status = m2m_cursor_number(in, 2, &size);
    return rewind_on_failure(in, start, status ? status : m2m_cursor_take(in, (size_t)size, chunk));
}

m2m_status m2m_bysant_read_context(m2m_cursor *in, m2m_bysant_context *context) {
    const uint8_t *start = in->at;
    uint64_t byte;
    m2m_status status = m2m_cursor_number(in, 1, &byte);
    if (byte >= M2M_BYSANT_CONTEXTS) {
        return rewind_on_failure(in, start, malformed(in, "unknown context"));
    }
    *context = (m2m_bysant_context)byte;
    return status;
}

m2m_status m2m_bysant_read_unsigned(m2m_cursor *in, uint32_t *number) {
    const uint8_t *start = in->at;
    m2m_bysant_token token = {0};
    uint64_t opcode;
    m2m_status status = m2m_cursor_number(in, 1, &opcode);
    if (!status) {
        status = opcode < uis_integers->opcode ? malformed(in, "expected an unsigned integer")
                                               : read_uis(in, (unsigned)opcode, &token);
    }
    *number = (uint32_t)token.integer;
    return rewind_on_failure(in, start, status);
}
