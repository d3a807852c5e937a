/* How the core's parsers report an outcome. */
#ifndef M2M_STATUS_H
#define M2M_STATUS_H

#include <stddef.h>

typedef enum {
    M2M_OK,
    M2M_SHORT,     /* right so far, but more bytes are needed */
    M2M_MALFORMED, /* no further bytes could make it right */
    M2M_LIMIT,
    M2M_NO_MEMORY
} m2m_status;

/* Why a parser stopped, and how many bytes into its input. */
typedef struct {
    const char *reason;
    size_t offset;
} m2m_fault;

static inline m2m_status m2m_fail(m2m_fault *fault, m2m_status status, const char *reason,
                                  size_t offset) {
    fault->reason = reason;
    fault->offset = offset;
    return status;
}

#endif
