/* Finds MarathonTP frames in a stream that is cut anywhere and may hold noise. */
#include "marathon_scan.h"

#include "../shared/crc16.h"

enum { OPENING_SIZE = 7 }; /* {1.1:R: */

/* What one more byte makes of the bytes before it. */
typedef struct {
    size_t frame; /* so many of them are a frame */
    size_t noise; /* or so many are noise, and the rest must be looked at afresh */
} verdict;

static const verdict undecided = {0, 0};

static verdict judge_head(m2m_marathon_scanner *scanner, m2m_slice seen) {
    m2m_cursor in = m2m_cursor_at(seen, 0);
    m2m_marathon_head head;
    uint8_t last = seen.bytes[seen.size - 1];
    if (seen.size == 1 || last == '{') {
        return (verdict){0, seen.size - (last == '{')};
    }
    if (last != ':' && last != '}') {
        return undecided;
    }
    m2m_status status = m2m_marathon_read_head(&in, &head);
    if (status) {
        return (verdict){0, status == M2M_SHORT ? 0 : seen.size};
    }
    scanner->head_size = seen.size;
    scanner->closed_at = last == '}' ? seen.size : 0;
    scanner->in_ciphertext =
        scanner->encrypted && last == ':' && head.command != M2M_MARATHON_DISCOVER;
    return undecided;
}

static bool ends_with_opening(m2m_slice seen) {
    m2m_cursor in = m2m_cursor_at(seen, seen.size - OPENING_SIZE);
    m2m_marathon_head head;
    return *in.at == '{' && m2m_marathon_read_head(&in, &head) == M2M_SHORT;
}

/* A brace means nothing here, unless it stands after whole blocks, or after the zeros that MTPCore
 * can add to them, and the CRC agrees. The start of another frame is too long to occur by chance,
 * and shows that this one was cut off. */
static verdict judge_ciphertext(const m2m_marathon_scanner *scanner, m2m_slice seen) {
    size_t past_head = seen.size - scanner->head_size;
    if (!scanner->crc && past_head >= 3 && seen.bytes[seen.size - 3] == '}' &&
        (past_head % M2M_XTEA_BLOCK == 3 || !seen.bytes[seen.size - 4])) {
        return (verdict){seen.size, 0};
    }
    return ends_with_opening(seen) ? (verdict){0, seen.size - OPENING_SIZE} : undecided;
}

static bool ends_line(uint8_t byte) {
    return byte == '\r' || byte == '\n';
}

/* What follows a frame that has no CRC is a line end or another frame. Both bytes are held to
 * that, so that a wrong CRC seldom passes for none. */
static verdict judge_without_crc(const m2m_marathon_scanner *scanner, m2m_slice seen) {
    size_t size = scanner->closed_at;
    const uint8_t *after = seen.bytes + size;
    bool fits = seen.size < size + 1 || after[0] == '{' || ends_line(after[0]);
    if (fits && seen.size == size + 2) {
        fits = after[0] == '{' ? after[1] == '1' : after[1] == '{' || ends_line(after[1]);
    }
    return fits ? (verdict){size, 0} : (verdict){0, size};
}

static verdict judge(m2m_marathon_scanner *scanner, m2m_slice seen) {
    uint8_t last = seen.bytes[seen.size - 1];
    scanner->crc = m2m_crc16(scanner->crc, (m2m_slice){&last, 1});
    if (seen.size > M2M_MARATHON_MAX_FRAME) {
        return (verdict){0, seen.size - OPENING_SIZE};
    }
    if (!scanner->head_size) {
        return judge_head(scanner, seen);
    }
    if (scanner->in_ciphertext) {
        return judge_ciphertext(scanner, seen);
    }
    if (!scanner->closed_at) {
        scanner->closed_at = last == '}' ? seen.size : 0;
        return (verdict){0, last == '{' ? seen.size - 1 : 0};
    }
    if (seen.size < scanner->closed_at + 2) {
        return undecided;
    }
    return scanner->crc ? judge_without_crc(scanner, seen) : (verdict){seen.size, 0};
}

size_t m2m_marathon_scan(m2m_marathon_scanner *scanner, m2m_slice input, bool idle, size_t *noise) {
    verdict found = undecided;
    for (*noise = 0; !found.frame; *noise += found.noise) {
        m2m_slice seen = {input.bytes + *noise, scanner->scanned};
        bool exhausted = *noise + seen.size == input.size;
        if (exhausted && !(idle && scanner->closed_at)) {
            break;
        }
        seen.size += !exhausted;
        scanner->scanned = seen.size;
        found = exhausted ? judge_without_crc(scanner, seen) : judge(scanner, seen);
        if (found.frame || found.noise) {
            *scanner = (m2m_marathon_scanner){.encrypted = scanner->encrypted};
        }
    }
    return found.frame;
}
