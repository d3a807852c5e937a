/* One value of a register map: how it lies in its registers, and how it is scaled. */
#ifndef M2M_MODBUS_FIELD_H
#define M2M_MODBUS_FIELD_H

#include "../shared/bytes.h"

typedef enum { M2M_MODBUS_UNSIGNED, M2M_MODBUS_SIGNED, M2M_MODBUS_FLOAT } m2m_modbus_kind;

/* The orders abcd, cdab, badc and dcba are 0 to 3. */
enum { M2M_MODBUS_SWAP_WORDS = 1, M2M_MODBUS_SWAP_BYTES = 2 };

/* digits * 10^exponent */
typedef struct {
    int64_t digits;
    int exponent;
} m2m_modbus_decimal;

typedef struct {
    m2m_modbus_kind kind;
    uint8_t words; /* 1, 2 or 4; a float has 2 or 4 */
    uint8_t order;
    bool is_scaled;
    double scale, offset;
    m2m_modbus_decimal exact_scale, exact_offset;
} m2m_modbus_field;

typedef struct {
    bool is_integer;
    int64_t integer;
    double real;
} m2m_modbus_number;

/* Both are finite, and the scale is not 0. A field that is all zeros otherwise is not scaled. */
void m2m_modbus_set_scale(m2m_modbus_field *field, double scale, double offset);

/* Whether the field's values are integers: it is no float, and its scale and offset are whole. */
bool m2m_modbus_is_whole(const m2m_modbus_field *field);

/* The field's registers as one number, and back. */
uint64_t m2m_modbus_get_bits(const m2m_modbus_field *field, const uint8_t *registers);
void m2m_modbus_put_bits(const m2m_modbus_field *field, uint64_t bits, uint8_t *registers);

/* Scales in decimal, so 2301 times 0.1 is what 230.1 reads as. A 32-bit float stands for its
 * shortest decimal. Returns false for a whole value past int64_t. */
bool m2m_modbus_decode(const m2m_modbus_field *field, uint64_t bits, m2m_modbus_number *value);

/* Rounds to the nearest value that the field has. Returns false if it is outside the field's range.
 */
bool m2m_modbus_encode(const m2m_modbus_field *field, m2m_modbus_number value, uint64_t *bits);

#endif
