/* A growable run of bytes, on the caller's allocator. */
#include "buffer.h"

static bool reserve(m2m_buffer *buffer, const m2m_allocator *allocator, size_t more) {
    if (buffer->bytes && more <= buffer->capacity - buffer->size) {
        return true;
    }
    if (more > SIZE_MAX / 2 - buffer->size) {
        return false;
    }
    /* Doubling could make the largest envelope too much for the default heap. */
    size_t capacity = buffer->size + (more > buffer->size / 2 ? more : buffer->size / 2) + 1;
    uint8_t *bytes =
        allocator->resize(allocator->context, buffer->bytes, buffer->capacity, capacity);
    if (!bytes) {
        return false;
    }
    buffer->bytes = bytes;
    buffer->capacity = capacity;
    return true;
}

void *m2m_buffer_insert(m2m_buffer *buffer, const m2m_allocator *allocator, size_t offset,
                        size_t size) {
    if (!reserve(buffer, allocator, size)) {
        return NULL;
    }
    uint8_t *gap = buffer->bytes + offset;
    memmove(gap + size, gap, buffer->size - offset);
    buffer->size += size;
    return gap;
}

bool m2m_buffer_append(m2m_buffer *buffer, const m2m_allocator *allocator, m2m_slice more) {
    uint8_t *gap = m2m_buffer_insert(buffer, allocator, buffer->size, more.size);
    if (gap) {
        m2m_put_slice(gap, more);
    }
    return gap != NULL;
}

void m2m_buffer_free(m2m_buffer *buffer, const m2m_allocator *allocator) {
    if (buffer->bytes) {
        allocator->resize(allocator->context, buffer->bytes, buffer->capacity, 0);
    }
    *buffer = (m2m_buffer){NULL, 0, 0};
}

void *m2m_buffer_find(const m2m_buffer *buffer, size_t record_size, uint32_t key, size_t *offset) {
    size_t low = 0;
    size_t high = buffer->size / record_size;
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        uint32_t found;
        *offset = middle * record_size;
        memcpy(&found, buffer->bytes + *offset, sizeof found);
        if (found == key) {
            return buffer->bytes + *offset;
        }
        if (found < key) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    *offset = low * record_size;
    return NULL;
}
