/* What the files of core.marathon share. */
#ifndef M2M_BIND_MARATHON_H
#define M2M_BIND_MARATHON_H

#include "bind.h"
#include "core/marathon/marathon.h"

/* Keys `cipher` from the password at `index` and returns it, or NULL if there is none. */
const m2m_xtea *m2m_check_password(lua_State *L, int index, m2m_xtea *cipher);

#endif
