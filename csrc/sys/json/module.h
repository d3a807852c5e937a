/* What the files of the private Lua module m2m.sys.json share. */
#ifndef M2M_SYS_JSON_H
#define M2M_SYS_JSON_H

#include "bind/support.h"
#include "core/json/json.h"

/* A caller's `pause` runs after each so many bytes of text. It may yield, so neither direction
 * recurses: the open tables are on Lua's stack, which a yield keeps. */
enum { M2M_JSON_PAUSE_BYTES = 1024 };

/* The limit on depth keeps the stack far from its own, so only a lack of memory can stop this. */
static inline void m2m_json_need_slots(lua_State *L, int count) {
    if (!lua_checkstack(L, count)) {
        luaL_error(L, "not enough memory");
    }
}

int m2m_json_new_decoder(lua_State *L);
int m2m_json_new_encoder(lua_State *L);

#endif
