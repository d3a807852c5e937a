/* Finds MarathonTP frames in a stream that is cut anywhere and may hold noise. */
#ifndef M2M_MARATHON_SCAN_H
#define M2M_MARATHON_SCAN_H

#include "marathon.h"

/* Set `encrypted` and zero the rest. */
typedef struct {
    bool encrypted;

    size_t scanned;   /* bytes of the open frame; 0 while looking for one */
    size_t head_size; /* with the byte after the command; 0 until that has come */
    size_t closed_at; /* a clear frame's size up to its brace; 0 until that has come */
    bool in_ciphertext;
    uint16_t crc;
} m2m_marathon_scanner;

/* Looks for a frame in `input`, resuming where it stopped. Before the next call, the caller drops
 * `*noise` bytes from the front, and then the frame, whose size is returned; 0 is none yet.
 * A clear frame may or may not have a CRC, so one without ends only two bytes later, or when the
 * caller says that the line is `idle`. */
size_t m2m_marathon_scan(m2m_marathon_scanner *scanner, m2m_slice input, bool idle, size_t *noise);

#endif
