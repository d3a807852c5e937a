/* MMP's scanner, parser, rules and builder. */
#include "core/mmp/mmp.h"
#include "fuzz.h"

enum { TO_CLIENT = 1, VERSION_1 = 2, SMALL_PACKETS = 4 };

static void check_same_payloads(m2m_slice these, m2m_slice those) {
    m2m_slice one, other;
    while (m2m_mmp_next_payload(&these, &one)) {
        CHECK(m2m_mmp_can_carry(one));
        CHECK(m2m_mmp_next_payload(&those, &other) && m2m_slice_equals(one, other));
    }
    CHECK(!these.size && !those.size);
}

static size_t build(const m2m_mmp_packet *packet, uint8_t *out, size_t capacity) {
    m2m_mmp_builder builder = m2m_mmp_begin(out, capacity, packet->type, packet->argument);
    m2m_mmp_add_run(&builder, packet->payloads);
    return m2m_mmp_finish(&builder);
}

static m2m_mmp_flaw check_packet(m2m_slice bytes, unsigned options) {
    m2m_mmp_packet packet, again;
    m2m_fault fault;
    m2m_mmp_flaw flaw = m2m_mmp_parse(bytes, &packet, &fault);
    if (flaw) {
        CHECK(fault.reason && fault.offset < bytes.size);
        return flaw;
    }
    /* An empty payload gains a NUL, so the packet may outgrow its old size. */
    uint8_t *out = malloc(bytes.size);
    size_t size = build(&packet, out, bytes.size);
    free(out);
    out = malloc(size);
    CHECK(size >= bytes.size && build(&packet, out, size) == size);
    CHECK(m2m_mmp_parse((m2m_slice){out, size}, &again, &fault) == M2M_MMP_VALID);
    CHECK(again.type == packet.type && again.argument == packet.argument);
    check_same_payloads(packet.payloads, again.payloads);
    m2m_mmp_direction direction = options & TO_CLIENT ? M2M_MMP_TO_CLIENT : M2M_MMP_TO_BROKER;
    int version = options & VERSION_1 ? 1 : 2;
    flaw = m2m_mmp_check(&packet, direction, version);
    CHECK(m2m_mmp_check(&again, direction, version) == flaw);
    free(out);
    return flaw;
}

static uint64_t scan(fuzz_input input, unsigned cuts) {
    m2m_mmp_scanner scanner = {.max_packet =
                                   input.options & SMALL_PACKETS ? 24 : M2M_MMP_MAX_PACKET};
    fuzz_stream stream = {.whole = input.bytes, .cuts = cuts};
    uint64_t digest = 0;
    while (stream_advance(&stream)) {
        for (m2m_status status = M2M_OK; status != M2M_SHORT;) {
            m2m_slice view = stream_view(&stream), packet;
            size_t size;
            status = m2m_mmp_scan(&scanner, view, &packet, &size);
            CHECK(size <= view.size);
            stream.used += size;
            if (status == M2M_OK) {
                CHECK(packet.size <= scanner.max_packet);
                note(&digest, stream.used << 16 | packet.size);
                note(&digest, check_packet(packet, input.options));
            } else if (status == M2M_LIMIT) {
                note(&digest, 0);
            } else {
                CHECK(view.size - size < scanner.max_packet);
            }
        }
    }
    return digest;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    fuzz_input input = read_input(data, size);
    CHECK(scan(input, input.cuts) == scan(input, 0));
    return 0;
}
