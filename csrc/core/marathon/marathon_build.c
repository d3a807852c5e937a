/* Puts a MarathonTP frame together. */
#include "../shared/crc16.h"
#include "../shared/number.h"
#include "marathon.h"

m2m_marathon_builder m2m_marathon_begin(uint8_t *out, const m2m_marathon_head *head,
                                        const m2m_xtea *cipher) {
    uint8_t *at =
        m2m_put_slice(out, head->minor_version ? M2M_LITERAL("{1.1:") : M2M_LITERAL("{1.0:"));
    *at++ = head->kind;
    *at++ = ':';
    at += m2m_format_integer(at, head->tns);
    *at++ = ':';
    at += m2m_format_integer(at, head->command);
    size_t size = (size_t)(at - out);
    bool encrypts = m2m_marathon_encrypts(cipher, head);
    return (m2m_marathon_builder){out, size, size, encrypts ? cipher : NULL, encrypts || head->crc};
}

void m2m_marathon_add(m2m_marathon_builder *builder, m2m_slice field) {
    builder->out[builder->size] = ':';
    m2m_put_slice(builder->out + builder->size + 1, field);
    builder->size += 1 + field.size;
}

/* The first field's colon stays clear, so it is not part of a block. */
static size_t padding(const m2m_marathon_builder *builder, size_t size) {
    size_t fields = size - builder->head_size;
    return builder->cipher && fields ? (0 - (fields - 1)) % M2M_XTEA_BLOCK : 0;
}

size_t m2m_marathon_size_with(const m2m_marathon_builder *builder, size_t more) {
    size_t size = builder->size + more;
    return size + padding(builder, size) + (builder->crc ? 3 : 1);
}

size_t m2m_marathon_finish(m2m_marathon_builder *builder) {
    uint8_t *out = builder->out;
    size_t size = builder->size;
    if (builder->cipher && size > builder->head_size) {
        uint8_t *payload = out + builder->head_size + 1;
        size_t spaces = padding(builder, size);
        memset(out + size, ' ', spaces);
        size += spaces;
        size_t blocks = (size_t)(out + size - payload) / M2M_XTEA_BLOCK;
        m2m_xtea_encrypt(builder->cipher, payload, payload, blocks);
    }
    out[size++] = '}';
    if (builder->crc) {
        uint16_t crc = m2m_crc16(0, (m2m_slice){out, size});
        out[size++] = (uint8_t)crc;
        out[size++] = (uint8_t)(crc >> 8);
    }
    return size;
}
