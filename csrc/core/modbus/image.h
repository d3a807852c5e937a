/* A server's copy of one area, from which it answers reads. */
#ifndef M2M_MODBUS_IMAGE_H
#define M2M_MODBUS_IMAGE_H

#include "frame.h"

typedef enum {
    M2M_MODBUS_UNMAPPED,
    M2M_MODBUS_HELD,
    M2M_MODBUS_NOT_HELD /* mapped, but only the caller can tell its value */
} m2m_modbus_state;

/* The caller owns both arrays. All zeros is an area with nothing mapped. */
typedef struct {
    size_t first, count; /* of addresses */
    uint8_t *states;     /* one for each address */
    uint8_t *registers;  /* two bytes for each; a coil is on unless both are 0 */
} m2m_modbus_image;

/* Marks `count` addresses, which must be within the image. They are held if `registers` is given.
 */
void m2m_modbus_hold(m2m_modbus_image *image, size_t address, size_t count,
                     const uint8_t *registers);

/* Answers a request of function 1 to 4, with at most M2M_MODBUS_MAX_PDU bytes, and returns how
 * many. A read must start and end on mapped addresses, and gets zeros for the gaps between. Returns
 * 0 if it includes an address that is not held. */
size_t m2m_modbus_answer_read(const m2m_modbus_image *image, m2m_slice request, uint8_t *out);

#endif
