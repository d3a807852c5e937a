/* MMP packets: finding them in a stream, checking them, and building them. */
#ifndef M2M_MMP_H
#define M2M_MMP_H

#include "../shared/bytes.h"

enum {
    M2M_MMP_MAX_PACKET = 4096,
    M2M_MMP_MAX_PACKET_V1 = 1500,
    M2M_MMP_HEAD = 3,
    M2M_MMP_PAYLOAD_END = 0xfe,
    M2M_MMP_PACKET_END = 0xff
};

typedef enum {
    M2M_MMP_INIT = 1,
    M2M_MMP_INVALID,
    M2M_MMP_CONTERM,
    M2M_MMP_SONAR,
    M2M_MMP_SEND,
    M2M_MMP_APPLICATION,
    M2M_MMP_QUERY
} m2m_mmp_type;

/* What is wrong with a packet, as the argument of the INVALID that answers it. */
typedef enum {
    M2M_MMP_VALID,
    M2M_MMP_BAD_TYPE,
    M2M_MMP_BAD_LENGTH,
    M2M_MMP_BAD_ARGUMENT,
    M2M_MMP_BAD_PAYLOAD,
    M2M_MMP_BAD_PAYLOAD_COUNT
} m2m_mmp_flaw;

typedef enum { M2M_MMP_TO_BROKER = 1, M2M_MMP_TO_CLIENT = 2 } m2m_mmp_direction;

typedef struct {
    unsigned type, argument;
    m2m_slice payloads; /* each with its terminator */
} m2m_mmp_packet;

/* Set `max_packet`, to M2M_MMP_MAX_PACKET or less, and zero the rest. */
typedef struct {
    size_t max_packet;

    size_t scanned;
    bool skipping;
} m2m_mmp_scanner;

/* Looks for a packet's end, resuming where it stopped. Whatever the outcome, the caller drops
 * `*size` bytes from the front before the next call. On M2M_OK, `*packet` is among those.
 * M2M_LIMIT comes once for a packet that is too long, and its rest is then skipped. */
m2m_status m2m_mmp_scan(m2m_mmp_scanner *scanner, m2m_slice input, m2m_slice *packet, size_t *size);

/* Takes apart one whole packet. It checks the form alone, not the meaning. */
m2m_mmp_flaw m2m_mmp_parse(m2m_slice input, m2m_mmp_packet *packet, m2m_fault *fault);
/* Holds a parsed packet against the specification's tables. In version 1, a SEND has one message.
 */
m2m_mmp_flaw m2m_mmp_check(const m2m_mmp_packet *packet, m2m_mmp_direction direction, int version);

/* Takes the next payload, if there is one. The NUL that marks an empty one is removed. */
bool m2m_mmp_next_payload(m2m_slice *payloads, m2m_slice *payload);

/* Whether a payload would come through unchanged: it has no terminator, and is not a lone NUL. */
bool m2m_mmp_can_carry(m2m_slice payload);

/* Builds a packet in a buffer of `capacity` bytes, which is at least 4. */
typedef struct {
    uint8_t *out;
    size_t capacity;
    size_t size; /* goes on counting past the capacity */
} m2m_mmp_builder;

m2m_mmp_builder m2m_mmp_begin(uint8_t *out, size_t capacity, unsigned type, unsigned argument);
void m2m_mmp_add(m2m_mmp_builder *builder, m2m_slice payload);
/* Adds each payload of a run, as m2m_mmp_packet holds them. */
void m2m_mmp_add_run(m2m_mmp_builder *builder, m2m_slice payloads);
/* Returns the packet's size. If that is over the capacity, there is no packet. */
size_t m2m_mmp_finish(m2m_mmp_builder *builder);

#endif
