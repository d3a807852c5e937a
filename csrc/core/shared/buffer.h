/* A growable run of bytes, on the caller's allocator. */
#ifndef M2M_BUFFER_H
#define M2M_BUFFER_H

#include "bytes.h"

/* `resize` works as realloc does, and frees at size 0. Its shape is that of lua_Alloc. */
typedef struct {
    void *(*resize)(void *context, void *block, size_t old_size, size_t new_size);
    void *context;
} m2m_allocator;

/* All zeros is an empty buffer. */
typedef struct {
    uint8_t *bytes;
    size_t size, capacity;
} m2m_buffer;

/* Opens a gap of `size` bytes at `offset`. Returns it, or NULL with the buffer unchanged. */
void *m2m_buffer_insert(m2m_buffer *buffer, const m2m_allocator *allocator, size_t offset,
                        size_t size);

/* Returns false, with the buffer unchanged, when memory is short. */
bool m2m_buffer_append(m2m_buffer *buffer, const m2m_allocator *allocator, m2m_slice more);

/* Leaves the buffer empty and ready for use. */
void m2m_buffer_free(m2m_buffer *buffer, const m2m_allocator *allocator);

/* For a buffer of records that each start with a uint32_t key, in order of key: returns the
 * record with this key or NULL, and the offset where it is or would go. */
void *m2m_buffer_find(const m2m_buffer *buffer, size_t record_size, uint32_t key, size_t *offset);

#endif
