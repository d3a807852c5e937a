/* Decrypts a MarathonTP payload and removes its padding, or tells why that cannot be done. */
#include "marathon.h"

/* Every real payload starts with an index or a code. */
static bool starts_with_number(m2m_slice text) {
    size_t i = 0;
    while (i < text.size && text.bytes[i] >= '0' && text.bytes[i] <= '9') {
        i++;
    }
    return i > 0 && (i == text.size || text.bytes[i] == ':' || text.bytes[i] == ' ');
}

/* Loosely UTF-8 with no control characters, which random bytes seldom are. */
static bool looks_like_text(m2m_slice text) {
    uint8_t previous = 0;
    for (size_t i = 0; i < text.size; previous = text.bytes[i++]) {
        bool continues = (text.bytes[i] & 0xc0) == 0x80;
        if (text.bytes[i] < ' ' || (continues ? previous < 0x80 : previous >= 0xc0)) {
            return false;
        }
    }
    return true;
}

static bool is_plausible(m2m_slice text) {
    return !memchr(text.bytes, '{', text.size) && !memchr(text.bytes, '}', text.size) &&
           (starts_with_number(text) || looks_like_text(text));
}

/* MTPCore pads to a multiple of 8 characters, but encrypts only that many bytes. In place of the
 * rest it sends zeros: one for each byte that UTF-8 takes beyond a byte a character. */
static size_t count_lost(m2m_slice sent) {
    size_t zeros = 0;
    while (zeros < sent.size && !sent.bytes[sent.size - 1 - zeros]) {
        zeros++;
    }
    size_t ragged = sent.size % M2M_XTEA_BLOCK;
    return zeros < ragged ? 0 : zeros - (zeros - ragged) % M2M_XTEA_BLOCK;
}

/* Nothing authenticates a frame, so a wrong key shows only as a payload that makes no sense. */
const char *m2m_marathon_decrypt(m2m_slice sent, const m2m_xtea *cipher, uint8_t *scratch,
                                 m2m_slice *payload) {
    size_t lost = count_lost(sent);
    sent.size -= lost;
    *payload = (m2m_slice){scratch, sent.size};
    if (sent.size % M2M_XTEA_BLOCK) {
        return starts_with_number(sent) || looks_like_text(sent)
                   ? M2M_MARATHON_NOT_ENCRYPTED
                   : "the peer did not pad to a multiple of 8 bytes, and may count characters";
    }
    m2m_xtea_decrypt(cipher, scratch, sent.bytes, sent.size / M2M_XTEA_BLOCK);
    if (!starts_with_number(*payload) && starts_with_number(sent) && looks_like_text(sent)) {
        return M2M_MARATHON_NOT_ENCRYPTED;
    }
    if (!is_plausible(*payload)) {
        return "the password does not decrypt the payload";
    }
    size_t spaces = 0;
    while (spaces + lost < M2M_XTEA_BLOCK - 1 && spaces < sent.size &&
           scratch[sent.size - 1 - spaces] == ' ') {
        spaces++;
    }
    payload->size -= spaces;
    /* Two spaces show that only padding was lost. One may stand between two words. */
    if (lost && spaces < 2) {
        return "the peer padded by characters, as MTPCore does, which may have cut off the end of "
               "a text that is not ASCII";
    }
    return NULL;
}
