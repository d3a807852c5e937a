/* Chooses the smallest form in which M3DA can carry a column of numbers exactly. */
#ifndef M2M_COLUMN_H
#define M2M_COLUMN_H

#include "bysant.h"

typedef struct {
    bool is_real;
    int64_t integer;
    double real;
} m2m_number;

typedef enum { M2M_COLUMN_LIST, M2M_COLUMN_DELTAS = 3, M2M_COLUMN_PERIODIC = 4 } m2m_column_form;

typedef struct {
    m2m_column_form form; /* for a vector, also its class */
    m2m_number step;      /* a vector's factor or period */
    m2m_number start;
    m2m_bysant_context context; /* of the entries */
    size_t count;               /* of the entries */
    size_t size;                /* in bytes, of the whole */
} m2m_column_plan;

/* Plans for at least two values, and leaves the list's or the vector's entries in `entries`, which
 * has room for 2 * count. Without `compact`, it keeps to what Sierra Wireless's server can read. */
m2m_column_plan m2m_column_choose(const m2m_number *values, size_t count, bool compact,
                                  m2m_number *entries);

#endif
