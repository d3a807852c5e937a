/* What the parts of the Lua module m2m.core share. */
#ifndef M2M_BIND_H
#define M2M_BIND_H

#include "core/shared/buffer.h"
#include "support.h"

/* Each leaves its part of the module, a table, on the stack. */
void m2m_open_bysant(lua_State *L);
void m2m_open_marathon(lua_State *L);
void m2m_open_mmp(lua_State *L);
void m2m_open_modbus(lua_State *L);
void m2m_open_number(lua_State *L);
void m2m_open_xtea(lua_State *L);

int m2m_new_fields(lua_State *L);
int m2m_new_responder(lua_State *L);
int m2m_new_wheel(lua_State *L);

/* Lua's own allocator, so that a host's allocator and its limits cover the core too. */
m2m_allocator m2m_allocator_of(lua_State *L);

/* Returns nil, a message with the offset, and a code. `base` is where the parser's input began.
 * Raises for M2M_NO_MEMORY. */
int m2m_push_fault(lua_State *L, m2m_status status, const m2m_fault *fault, uint64_t base);

/* The bytes of a stream that have come and are not yet used. All zeros is an empty one. */
typedef struct {
    m2m_buffer buffer;
    size_t used;
    uint64_t position; /* of the first unused byte, in the whole stream */
} m2m_inbox;

/* Raises when memory is short. */
void m2m_inbox_feed(lua_State *L, m2m_inbox *inbox, m2m_slice more);
m2m_slice m2m_inbox_view(const m2m_inbox *inbox);
/* Ends any view. An inbox that this empties holds no memory, so an idle connection costs little. */
void m2m_inbox_drop(lua_State *L, m2m_inbox *inbox, size_t size);
void m2m_inbox_free(lua_State *L, m2m_inbox *inbox);

#endif
