/* MarathonTP frames: plain, with the vendor's CRC, or with XTEA and the CRC. */
#ifndef M2M_MARATHON_H
#define M2M_MARATHON_H

#include "../shared/bytes.h"
#include "xtea.h"

enum {
    M2M_MARATHON_MAX_FRAME = 8192,
    M2M_MARATHON_MAX_TAIL = 10, /* padding, the brace and the CRC */
    M2M_MARATHON_READ = 1,
    M2M_MARATHON_WRITE = 2,
    M2M_MARATHON_DISCOVER = 3
};

typedef struct {
    uint8_t minor_version;
    uint8_t kind; /* 'R' or 'A' */
    uint16_t tns;
    uint8_t command;
    bool crc;
} m2m_marathon_head;

typedef struct {
    m2m_marathon_head head;
    m2m_slice payload; /* the fields with colons between; `bytes` is NULL when there are none */
} m2m_marathon_frame;

/* In all that follows, `cipher` is NULL in the clear. Discovery is never encrypted. */
static inline bool m2m_marathon_encrypts(const m2m_xtea *cipher, const m2m_marathon_head *head) {
    return cipher && head->command != M2M_MARATHON_DISCOVER;
}

/* The password has 1 to M2M_XTEA_KEY bytes. */
void m2m_marathon_init_cipher(m2m_xtea *cipher, m2m_slice password);

/* Reads from the opening brace to the end of the command, and stops on the byte after it. */
m2m_status m2m_marathon_read_head(m2m_cursor *in, m2m_marathon_head *head);

#define M2M_MARATHON_NOT_ENCRYPTED "the peer did not encrypt its payload"

/* Decrypts into `scratch`, which has room for `sent`. Returns NULL, or why it is refused. */
const char *m2m_marathon_decrypt(m2m_slice sent, const m2m_xtea *cipher, uint8_t *scratch,
                                 m2m_slice *payload);

/* Parses exactly one frame. The payload points into `input`, or if decrypted into `scratch`. */
m2m_status m2m_marathon_parse(m2m_slice input, const m2m_xtea *cipher,
                              uint8_t scratch[M2M_MARATHON_MAX_FRAME], m2m_marathon_frame *frame,
                              m2m_fault *fault);

/* Takes the next field off a payload, if there is one. */
bool m2m_marathon_next_field(m2m_slice *payload, m2m_slice *field);

/* Builds a frame in a buffer with room for its head, its fields with a colon each, and its tail. */
typedef struct {
    uint8_t *out;
    size_t size, head_size;
    const m2m_xtea *cipher;
    bool crc;
} m2m_marathon_builder;

m2m_marathon_builder m2m_marathon_begin(uint8_t *out, const m2m_marathon_head *head,
                                        const m2m_xtea *cipher);
void m2m_marathon_add(m2m_marathon_builder *builder, m2m_slice field);
/* What the whole frame's size would be, with `more` bytes of fields and colons. */
size_t m2m_marathon_size_with(const m2m_marathon_builder *builder, size_t more);
size_t m2m_marathon_finish(m2m_marathon_builder *builder);

#endif
