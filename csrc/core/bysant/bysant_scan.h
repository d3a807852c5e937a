/* Finds where a Bysant value ends, in bytes that arrive in pieces. It builds nothing. */
#ifndef M2M_BYSANT_SCAN_H
#define M2M_BYSANT_SCAN_H

#include "bysant_classes.h"

/* Set the first three members and zero the rest. */
typedef struct {
    m2m_allocator allocator;
    m2m_bysant_context context;
    m2m_bysant_limits limits;

    size_t scanned, values;
    bool started, in_chunks;
    m2m_buffer levels; /* the collections and objects that are open */
    m2m_bysant_classes classes;
    m2m_bysant_definition definition;
} m2m_bysant_scanner;

/* `input` is all that has come of the value so far; the scan resumes where it stopped. On M2M_OK,
 * `*size` is the value's size, and the next call starts on a new value. After any other outcome
 * but M2M_SHORT, the stream is lost. */
m2m_status m2m_bysant_scan(m2m_bysant_scanner *scanner, m2m_slice input, size_t *size,
                           m2m_fault *fault);

/* The same for a stream of M3DA envelopes, which refuses anything else at its first byte. */
m2m_status m2m_m3da_scan(m2m_bysant_scanner *scanner, m2m_slice input, size_t *size,
                         m2m_fault *fault);

void m2m_bysant_scanner_free(m2m_bysant_scanner *scanner);

#endif
