/* Modbus frames: a PDU behind TCP's header, or between RTU's device id and CRC. */
#ifndef M2M_MODBUS_FRAME_H
#define M2M_MODBUS_FRAME_H

#include "../shared/bytes.h"

enum { M2M_MODBUS_MAX_PDU = 253, M2M_MODBUS_MAX_FRAME = 260, M2M_MODBUS_EXCEPTION = 0x80 };

typedef struct {
    uint16_t transaction; /* over TCP */
    uint8_t device;
    bool is_answer; /* over RTU */
    m2m_slice pdu;
    size_t start, end; /* in the input */
} m2m_modbus_frame;

/* Each writes at most M2M_MODBUS_MAX_FRAME bytes for a PDU within its limit, and returns how many.
 */
size_t m2m_modbus_build_tcp(uint8_t *out, uint16_t transaction, uint8_t device, m2m_slice pdu);
size_t m2m_modbus_build_rtu(uint8_t *out, uint8_t device, m2m_slice pdu);

/* Reads the frame at the start of the input. After M2M_MALFORMED, no later frame can be found. */
m2m_status m2m_modbus_scan_tcp(m2m_slice input, m2m_modbus_frame *frame, m2m_fault *fault);

/* RTU marks the end of a frame with silence, which adapters and converters do not keep. So these
 * two go by each function's length and the CRC, and skip noise. They do not look inside what may
 * yet become a frame, nor end one of unknown length, unless the input `is_over` for now. */

/* Finds the first frame, for a server, which on a shared line also hears the others' answers. */
bool m2m_modbus_find_rtu(m2m_slice input, bool is_over, m2m_modbus_frame *frame);
/* Finds the first answer, for a client that expects one from `device` to `function`. */
bool m2m_modbus_find_rtu_answer(m2m_slice input, bool is_over, uint8_t device, uint8_t function,
                                m2m_modbus_frame *frame);

#endif
