/* The classes that a Bysant stream has defined, as the contexts of their fields. */
#ifndef M2M_BYSANT_CLASSES_H
#define M2M_BYSANT_CLASSES_H

#include "../shared/buffer.h"
#include "bysant.h"

typedef struct {
    uint32_t id;
    uint32_t first; /* the place of its first field, for m2m_bysant_field_context */
    uint32_t fields;
} m2m_bysant_class;

/* All zeros knows the predefined classes alone. */
typedef struct {
    m2m_buffer sorted;   /* of m2m_bysant_class */
    m2m_buffer contexts; /* never rewritten: an open object outlives its class's redefinition */
} m2m_bysant_classes;

/* The steps of one definition. */
typedef enum {
    M2M_BYSANT_DEFINED, /* none is under way */
    M2M_BYSANT_AT_ID,
    M2M_BYSANT_AT_NAME,
    M2M_BYSANT_AT_COUNT,
    M2M_BYSANT_AT_FIELD_NAME,
    M2M_BYSANT_AT_FIELD_CONTEXT
} m2m_bysant_step;

typedef struct {
    m2m_bysant_step step;
    bool named;
    m2m_bysant_class class;
} m2m_bysant_definition;

/* Reads the item that `definition->step` names, and moves to the next step. A name is left in
 * `name`; if it is chunked, the caller takes the chunks. The last step files the class. */
m2m_status m2m_bysant_define(m2m_bysant_classes *classes, const m2m_allocator *allocator,
                             m2m_bysant_definition *definition, m2m_cursor *in,
                             m2m_bysant_token *name);

bool m2m_bysant_find_class(const m2m_bysant_classes *classes, int64_t id, m2m_bysant_class *found);
m2m_bysant_context m2m_bysant_field_context(const m2m_bysant_classes *classes, uint32_t place);
void m2m_bysant_classes_free(m2m_bysant_classes *classes, const m2m_allocator *allocator);

#endif
