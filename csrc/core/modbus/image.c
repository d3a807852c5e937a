/* Reads of coils, discrete inputs and registers, answered from memory. */
#include "image.h"

enum { READ_SIZE = 5, LAST_BIT_FUNCTION = 2, MAX_BITS = 2000, MAX_REGISTERS = 125 };
enum { ILLEGAL_ADDRESS = 2, ILLEGAL_VALUE = 3 };

void m2m_modbus_hold(m2m_modbus_image *image, size_t address, size_t count,
                     const uint8_t *registers) {
    size_t index = address - image->first;
    memset(image->states + index, registers ? M2M_MODBUS_HELD : M2M_MODBUS_NOT_HELD, count);
    if (registers) {
        memcpy(image->registers + 2 * index, registers, 2 * count);
    }
}

static size_t refuse(uint8_t *out, uint8_t exception) {
    out[0] |= M2M_MODBUS_EXCEPTION;
    out[1] = exception;
    return 2;
}

static bool is_mapped(const m2m_modbus_image *image, size_t address) {
    return address >= image->first && address - image->first < image->count &&
           image->states[address - image->first] != M2M_MODBUS_UNMAPPED;
}

static size_t pack_bits(uint8_t *out, const uint8_t *registers, size_t count) {
    size_t size = (count + 7) / 8;
    memset(out, 0, size);
    for (size_t i = 0; i < count; i++) {
        out[i / 8] |= (uint8_t)((registers[2 * i] || registers[2 * i + 1]) << i % 8);
    }
    return size;
}

size_t m2m_modbus_answer_read(const m2m_modbus_image *image, m2m_slice request, uint8_t *out) {
    const uint8_t *bytes = request.bytes;
    out[0] = bytes[0];
    if (request.size != READ_SIZE) {
        return refuse(out, ILLEGAL_VALUE);
    }
    bool has_bits = bytes[0] <= LAST_BIT_FUNCTION;
    size_t address = (size_t)bytes[1] << 8 | bytes[2];
    size_t count = (size_t)bytes[3] << 8 | bytes[4];
    if (count < 1 || count > (has_bits ? MAX_BITS : MAX_REGISTERS)) {
        return refuse(out, ILLEGAL_VALUE);
    }
    if (!is_mapped(image, address) || !is_mapped(image, address + count - 1)) {
        return refuse(out, ILLEGAL_ADDRESS);
    }
    size_t index = address - image->first;
    bool is_held = true;
    for (size_t i = 0; i < count; i++) {
        is_held &= image->states[index + i] != M2M_MODBUS_NOT_HELD;
    }
    if (!is_held) {
        return 0;
    }
    m2m_slice registers = {image->registers + 2 * index, 2 * count};
    size_t size = has_bits ? pack_bits(out + 2, registers.bytes, count) : registers.size;
    if (!has_bits) {
        m2m_put_slice(out + 2, registers);
    }
    out[1] = (uint8_t)size;
    return 2 + size;
}
