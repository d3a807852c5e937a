/* CRC-16/ARC: reflected polynomial 0xA001, starting from 0. */
#ifndef M2M_CRC16_H
#define M2M_CRC16_H

#include "bytes.h"

/* Extends `crc` over more bytes. Over a message and its CRC, low byte first, the result is 0. */
uint16_t m2m_crc16(uint16_t crc, m2m_slice input);

#endif
