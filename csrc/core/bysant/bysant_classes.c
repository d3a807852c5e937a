/* The classes that a Bysant stream has defined, as the contexts of their fields. */
#include "bysant_classes.h"

enum {
    /* The predefined classes' fields take the first places. */
    RESERVED_PLACES = M2M_BYSANT_PREDEFINED_CLASSES * M2M_BYSANT_PREDEFINED_FIELDS,
    MAX_PLACES = 65536
};

static uint32_t next_place(const m2m_bysant_classes *classes) {
    return RESERVED_PLACES + (uint32_t)classes->contexts.size;
}

static bool same_fields(const m2m_bysant_classes *classes, const m2m_bysant_class *a,
                        const m2m_bysant_class *b) {
    if (a->fields != b->fields) {
        return false;
    }
    for (uint32_t i = 0; i < a->fields; i++) {
        if (m2m_bysant_field_context(classes, a->first + i) !=
            m2m_bysant_field_context(classes, b->first + i)) {
            return false;
        }
    }
    return true;
}

static m2m_status file_class(m2m_bysant_classes *classes, const m2m_allocator *allocator,
                             const m2m_bysant_class *class, m2m_cursor *in) {
    size_t offset;
    m2m_bysant_class *slot = m2m_buffer_find(&classes->sorted, sizeof *class, class->id, &offset);
    if (slot && same_fields(classes, slot, class)) {
        /* A stream may repeat a definition for ever, so a repeat must cost nothing. */
        classes->contexts.size -= class->fields;
        return M2M_OK;
    }
    if (classes->contexts.size > MAX_PLACES ||
        (!slot && classes->sorted.size == M2M_BYSANT_MAX_CLASSES * sizeof *class)) {
        return m2m_cursor_fail(in, M2M_LIMIT, "too many class definitions");
    }
    if (!slot) {
        slot = m2m_buffer_insert(&classes->sorted, allocator, offset, sizeof *class);
    }
    if (!slot) {
        return m2m_cursor_fail(in, M2M_NO_MEMORY, "out of memory");
    }
    *slot = *class;
    return M2M_OK;
}

static m2m_status read_name(m2m_cursor *in, m2m_bysant_token *name) {
    size_t offset = m2m_cursor_offset(in);
    m2m_status status = m2m_bysant_read(in, M2M_BYSANT_UIS, name);
    if (!status && name->kind != M2M_BYSANT_STRING && name->kind != M2M_BYSANT_CHUNKED) {
        return m2m_fail(&in->fault, M2M_MALFORMED, "a name in a class must be a string", offset);
    }
    return status;
}

static m2m_status read_count(m2m_cursor *in, uint32_t *fields) {
    size_t offset = m2m_cursor_offset(in);
    m2m_status status = m2m_bysant_read_unsigned(in, fields);
    if (!status && *fields > M2M_BYSANT_MAX_FIELDS) {
        return m2m_fail(&in->fault, M2M_LIMIT, "too many fields in a class", offset);
    }
    return status;
}

static m2m_status read_field(m2m_bysant_classes *classes, const m2m_allocator *allocator,
                             m2m_cursor *in) {
    m2m_bysant_context context = M2M_BYSANT_GLOBAL;
    m2m_status status = m2m_bysant_read_context(in, &context);
    uint8_t byte = (uint8_t)context;
    if (!status && !m2m_buffer_append(&classes->contexts, allocator, (m2m_slice){&byte, 1})) {
        return m2m_cursor_fail(in, M2M_NO_MEMORY, "out of memory");
    }
    return status;
}

static m2m_bysant_step step_after(const m2m_bysant_classes *classes,
                                  const m2m_bysant_definition *definition) {
    switch (definition->step) {
    case M2M_BYSANT_AT_ID:
        return definition->named ? M2M_BYSANT_AT_NAME : M2M_BYSANT_AT_COUNT;
    case M2M_BYSANT_AT_NAME:
        return M2M_BYSANT_AT_COUNT;
    case M2M_BYSANT_AT_FIELD_NAME:
        return M2M_BYSANT_AT_FIELD_CONTEXT;
    default:
        if (next_place(classes) == definition->class.first + definition->class.fields) {
            return M2M_BYSANT_DEFINED;
        }
        return definition->named ? M2M_BYSANT_AT_FIELD_NAME : M2M_BYSANT_AT_FIELD_CONTEXT;
    }
}

m2m_status m2m_bysant_define(m2m_bysant_classes *classes, const m2m_allocator *allocator,
                             m2m_bysant_definition *definition, m2m_cursor *in,
                             m2m_bysant_token *name) {
    m2m_status status;
    name->kind = M2M_BYSANT_NULL;
    switch (definition->step) {
    case M2M_BYSANT_AT_ID:
        definition->class.first = next_place(classes);
        status = m2m_bysant_read_unsigned(in, &definition->class.id);
        break;
    case M2M_BYSANT_AT_COUNT:
        status = read_count(in, &definition->class.fields);
        break;
    case M2M_BYSANT_AT_FIELD_CONTEXT:
        status = read_field(classes, allocator, in);
        break;
    default:
        status = read_name(in, name);
    }
    if (status) {
        return status;
    }
    definition->step = step_after(classes, definition);
    return definition->step ? M2M_OK : file_class(classes, allocator, &definition->class, in);
}

bool m2m_bysant_find_class(const m2m_bysant_classes *classes, int64_t id, m2m_bysant_class *found) {
    if (id > UINT32_MAX) {
        return false;
    }
    size_t offset;
    uint32_t key = (uint32_t)id;
    const m2m_bysant_class *slot = m2m_buffer_find(&classes->sorted, sizeof *found, key, &offset);
    *found = slot ? *slot
                  : (m2m_bysant_class){key, key * M2M_BYSANT_PREDEFINED_FIELDS,
                                       M2M_BYSANT_PREDEFINED_FIELDS};
    return slot || key < M2M_BYSANT_PREDEFINED_CLASSES;
}

m2m_bysant_context m2m_bysant_field_context(const m2m_bysant_classes *classes, uint32_t place) {
    if (place >= RESERVED_PLACES) {
        return (m2m_bysant_context)classes->contexts.bytes[place - RESERVED_PLACES];
    }
    return (m2m_bysant_context)m2m_bysant_predefined[place / M2M_BYSANT_PREDEFINED_FIELDS]
                                                    [place % M2M_BYSANT_PREDEFINED_FIELDS];
}

void m2m_bysant_classes_free(m2m_bysant_classes *classes, const m2m_allocator *allocator) {
    m2m_buffer_free(&classes->sorted, allocator);
    m2m_buffer_free(&classes->contexts, allocator);
}
