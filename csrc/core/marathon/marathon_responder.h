/* The part of a MarathonTP server that needs no handler: it checks requests, keeps the counters,
 * and answers reads from the text that it holds for each index. */
#ifndef M2M_MARATHON_RESPONDER_H
#define M2M_MARATHON_RESPONDER_H

#include "../shared/buffer.h"
#include "marathon.h"

enum { M2M_MARATHON_MAX_ELEMENTS = 10, M2M_MARATHON_OUT_OF_RANGE = -1 };

typedef struct {
    uint64_t sent, received, failed, retried;
    uint64_t second, sent_before_second, sent_in_last_second;
} m2m_marathon_counters;

/* Set the first four members and zero the rest. */
typedef struct {
    m2m_allocator allocator;
    const m2m_xtea *cipher;
    size_t max_frame; /* from 128 to M2M_MARATHON_MAX_FRAME */
    bool requires_crc;

    m2m_buffer entries;
    m2m_marathon_counters counters;
} m2m_marathon_responder;

typedef struct {
    m2m_marathon_head head;
    size_t count;
    int32_t indexes[M2M_MARATHON_MAX_ELEMENTS]; /* or M2M_MARATHON_OUT_OF_RANGE */
    /* For a write, the values. For a read, where `bytes` is not NULL, what the owner answers. */
    m2m_slice texts[M2M_MARATHON_MAX_ELEMENTS];
} m2m_marathon_request;

/* Lists an index. `element` is what a read gets, as in "0:Si:84.83"; an empty one leaves reads to
 * the owner. Returns false when memory is short. */
bool m2m_marathon_hold(m2m_marathon_responder *responder, uint16_t index, m2m_slice element);

/* Tells the time, in whole seconds, for the count of answers in each. */
void m2m_marathon_tick(m2m_marathon_responder *responder, uint64_t second);

/* Answers a datagram if that needs nothing from the owner. Otherwise it returns 0 and has counted
 * nothing. Here and below, `out` has room for M2M_MARATHON_MAX_FRAME bytes. */
size_t m2m_marathon_try_answer(m2m_marathon_responder *responder, m2m_slice input, uint8_t *out);

/* Parses and counts a request. Its texts point into `input` or `scratch`. */
m2m_status m2m_marathon_receive(m2m_marathon_responder *responder, m2m_slice input,
                                uint8_t scratch[M2M_MARATHON_MAX_FRAME],
                                m2m_marathon_request *request, m2m_fault *fault);

/* Builds and counts an answer. For a write, each text must have been replaced by its code. */
size_t m2m_marathon_answer(m2m_marathon_responder *responder, const m2m_marathon_request *request,
                           uint8_t *out);

void m2m_marathon_responder_free(m2m_marathon_responder *responder);

#endif
