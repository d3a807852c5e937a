/* The bytes of a stream that have come and are not yet used. */
#include "bind.h"

m2m_slice m2m_inbox_view(const m2m_inbox *inbox) {
    const m2m_buffer *buffer = &inbox->buffer;
    return buffer->bytes ? (m2m_slice){buffer->bytes + inbox->used, buffer->size - inbox->used}
                         : M2M_LITERAL("");
}

void m2m_inbox_feed(lua_State *L, m2m_inbox *inbox, m2m_slice more) {
    m2m_slice unused = m2m_inbox_view(inbox);
    /* Moving no more than was used keeps the cost of moves linear. */
    if (inbox->used && inbox->used >= unused.size) {
        m2m_put_slice(inbox->buffer.bytes, unused);
        inbox->buffer.size = unused.size;
        inbox->used = 0;
    }
    m2m_allocator allocator = m2m_allocator_of(L);
    if (!m2m_buffer_append(&inbox->buffer, &allocator, more)) {
        luaL_error(L, "not enough memory");
    }
}

void m2m_inbox_drop(lua_State *L, m2m_inbox *inbox, size_t size) {
    inbox->used += size;
    inbox->position += size;
    if (inbox->used >= inbox->buffer.size) {
        m2m_inbox_free(L, inbox);
    }
}

void m2m_inbox_free(lua_State *L, m2m_inbox *inbox) {
    m2m_allocator allocator = m2m_allocator_of(L);
    m2m_buffer_free(&inbox->buffer, &allocator);
    inbox->used = 0;
}
