/* MarathonTP's scanner, parser, builder and responder. */
#include "core/marathon/marathon_responder.h"
#include "core/marathon/marathon_scan.h"
#include "fuzz.h"

enum { ENCRYPTED = 1, REQUIRES_CRC = 2, SMALL_ANSWERS = 4, SEALED = 8 };
enum { ROOM = M2M_MARATHON_MAX_FRAME };

static m2m_slice build(m2m_marathon_frame frame, const m2m_xtea *cipher, uint8_t *out) {
    m2m_marathon_builder builder = m2m_marathon_begin(out, &frame.head, cipher);
    for (m2m_slice field; m2m_marathon_next_field(&frame.payload, &field);) {
        m2m_marathon_add(&builder, field);
    }
    size_t foreseen = m2m_marathon_size_with(&builder, 0);
    CHECK(m2m_marathon_finish(&builder) == foreseen);
    return (m2m_slice){out, foreseen};
}

static bool same_head(m2m_marathon_head a, m2m_marathon_head b) {
    return a.minor_version == b.minor_version && a.kind == b.kind && a.tns == b.tns &&
           a.command == b.command && a.crc == b.crc;
}

static void check_frame(m2m_slice bytes, const m2m_xtea *cipher) {
    uint8_t scratch[ROOM], other_scratch[ROOM], out[ROOM];
    m2m_marathon_frame frame, again;
    m2m_fault fault;
    if (m2m_marathon_parse(bytes, cipher, scratch, &frame, &fault)) {
        CHECK(fault.reason && fault.offset <= bytes.size);
        return;
    }
    m2m_slice built = build(frame, cipher, out);
    CHECK(m2m_marathon_parse(built, cipher, other_scratch, &again, &fault) == M2M_OK);
    CHECK(same_head(frame.head, again.head) && !frame.payload.bytes == !again.payload.bytes);
    CHECK(!frame.payload.bytes || m2m_slice_equals(frame.payload, again.payload));
    if (!m2m_marathon_encrypts(cipher, &frame.head)) {
        size_t noise;
        m2m_marathon_scanner scanner = {.encrypted = cipher != NULL};
        CHECK(m2m_marathon_scan(&scanner, built, true, &noise) == built.size && !noise);
    }
}

static void check_answer(m2m_slice answer, const m2m_marathon_request *request,
                         const m2m_marathon_responder *responder) {
    uint8_t scratch[ROOM];
    m2m_marathon_frame frame;
    m2m_fault fault;
    m2m_marathon_head head = request->head;
    size_t fields = 0;
    CHECK(answer.size <= responder->max_frame);
    CHECK(m2m_marathon_parse(answer, responder->cipher, scratch, &frame, &fault) == M2M_OK);
    for (m2m_slice field; m2m_marathon_next_field(&frame.payload, &field);) {
        fields++;
    }
    head.kind = 'A';
    CHECK(same_head(frame.head, head));
    CHECK(fields == request->count * (head.command == M2M_MARATHON_WRITE ? 1 : 3));
}

/* The fast path answers as the slow one does, or not at all. */
static void check_responder(m2m_marathon_responder *responder, m2m_slice bytes) {
    uint8_t scratch[ROOM], fast[ROOM], slow[ROOM];
    m2m_marathon_request request;
    m2m_fault fault;
    m2m_marathon_responder twin = *responder;
    size_t fast_size = m2m_marathon_try_answer(&twin, bytes, fast);
    CHECK(twin.counters.received == (fast_size > 0));
    if (m2m_marathon_receive(responder, bytes, scratch, &request, &fault)) {
        CHECK(fault.reason && !fast_size && responder->counters.failed == 1);
        return;
    }
    for (size_t i = 0; request.head.command == M2M_MARATHON_WRITE && i < request.count; i++) {
        request.texts[i] = M2M_LITERAL("0");
    }
    m2m_slice answer = {slow, m2m_marathon_answer(responder, &request, slow)};
    CHECK(!fast_size || m2m_slice_equals((m2m_slice){fast, fast_size}, answer));
    check_answer(answer, &request, responder);
}

static void serve(m2m_slice bytes, const m2m_xtea *cipher, unsigned options) {
    m2m_marathon_responder responder = {.allocator = HEAP,
                                        .cipher = cipher,
                                        .max_frame = options & SMALL_ANSWERS ? 128 : ROOM,
                                        .requires_crc = options & REQUIRES_CRC};
    CHECK(m2m_marathon_hold(&responder, 100, M2M_LITERAL("0:Si:84.83")));
    CHECK(m2m_marathon_hold(&responder, 2, M2M_LITERAL("0:St:a name that soon fills a frame")));
    CHECK(m2m_marathon_hold(&responder, 101, M2M_LITERAL("")));
    check_responder(&responder, bytes);
    m2m_marathon_responder_free(&responder);
}

static uint64_t scan(m2m_slice bytes, bool encrypted, unsigned cuts) {
    m2m_marathon_scanner scanner = {.encrypted = encrypted};
    fuzz_stream stream = {.whole = bytes, .cuts = cuts};
    uint64_t digest = 0;
    while (stream_advance(&stream)) {
        for (size_t size = 1, noise; size;) {
            m2m_slice view = stream_view(&stream);
            size = m2m_marathon_scan(&scanner, view, stream.arrived == bytes.size, &noise);
            CHECK(noise + size <= view.size && size <= ROOM);
            CHECK(size ? view.bytes[noise] == '{' : view.size - noise <= ROOM);
            stream.used += noise + size;
            if (size) {
                note(&digest, stream.used << 16 | size);
            }
        }
    }
    note(&digest, stream.used);
    return digest;
}

/* Chance would seldom get past the CRC and the cipher, so a clear frame can be given both. */
static m2m_slice seal(m2m_slice bytes, const m2m_xtea *cipher, uint8_t *out) {
    m2m_marathon_frame frame;
    m2m_fault fault;
    if (m2m_marathon_parse(bytes, NULL, out, &frame, &fault)) {
        return bytes;
    }
    frame.head.crc = true;
    return build(frame, cipher, out);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    uint8_t sealed[ROOM + M2M_MARATHON_MAX_TAIL];
    fuzz_input input = read_input(data, size);
    m2m_xtea keyed;
    m2m_marathon_init_cipher(&keyed, M2M_LITERAL("secret"));
    const m2m_xtea *cipher = input.options & ENCRYPTED ? &keyed : NULL;
    m2m_slice bytes = input.options & SEALED ? seal(input.bytes, cipher, sealed) : input.bytes;
    check_frame(bytes, cipher);
    serve(bytes, cipher, input.options);
    CHECK(scan(bytes, cipher != NULL, input.cuts) == scan(bytes, cipher != NULL, 0));
    return 0;
}
