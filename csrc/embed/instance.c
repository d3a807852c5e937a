/* Makes and ends instances, in a Lua state of their own or in the host's. */
#include "host.h"

#include <errno.h>
#include <lualib.h>
#include <stdlib.h>

#define DEFAULT_HEAP_LIMIT ((size_t)64 << 20)
#define PRELOADED "m2m.instance"

bool m2m_is_known_layout(const void *given, size_t our_size) {
    size_t size = *(const size_t *)given;
    for (size_t i = our_size; i < size; i++) {
        if (((const unsigned char *)given)[i]) {
            return false;
        }
    }
    return size >= our_size;
}

/* log(level, message) */
static int write_log(lua_State *L) {
    static const char *const levels[] = {"debug", "info", "warn", "error", NULL};
    m2m *agent = m2m_instance_of(L);
    m2m_log_level level = (m2m_log_level)luaL_checkoption(L, 1, NULL, levels);
    const char *message = luaL_checkstring(L, 2);
    if (!agent->is_closed) {
        agent->depth++;
        agent->options.log(agent->options.context, level, message);
        agent->depth--;
    }
    return 0;
}

static void push_library(lua_State *L, m2m *agent) {
    const luaL_Reg functions[] = {{"check_descriptors", m2m_check_descriptors},
                                  {"find_module", m2m_find_module},
                                  {"hold_sigpipe", m2m_hold_sigpipe},
                                  {"keep_loaded", m2m_keep_loaded},
                                  {"shield", m2m_shield},
                                  {"log", agent->options.log ? write_log : NULL},
                                  {NULL, NULL}};
    lua_newtable(L);
    lua_pushlightuserdata(L, agent);
    luaL_setfuncs(L, functions, 1);
    lua_pushboolean(L, agent->owns_state);
    lua_setfield(L, -2, "owns_state");
    lua_pushstring(L, agent->options.state_directory);
    lua_setfield(L, -2, "state_directory");
    lua_pushstring(L, m2m_module_folder);
    lua_setfield(L, -2, "module_folder");
}

/* Starting the Lua side is the last step that can fail, so a failure leaves no trace of it. */
static void start(lua_State *L, m2m *agent) {
    lua_pushboolean(L, false);
    agent->last_value = luaL_ref(L, LUA_REGISTRYINDEX);
    lua_pushboolean(L, false);
    agent->functions = luaL_ref(L, LUA_REGISTRYINDEX);
    lua_pushcfunction(L, m2m_find_module);
    lua_pushliteral(L, "m2m.embed");
    lua_call(L, 1, 1);
    lua_call(L, 0, 1);
    push_library(L, agent);
    lua_call(L, 1, 1);
    lua_rawseti(L, LUA_REGISTRYINDEX, agent->functions);
}

static m2m *fail(int number) {
    errno = number;
    return NULL;
}

static void *allocate_from_libc(void *context, void *block, size_t old_size, size_t size) {
    (void)context, (void)old_size;
    if (size) {
        return realloc(block, size);
    }
    free(block);
    return NULL;
}

static int start_in_own_state(lua_State *L) {
    luaL_openlibs(L);
    start(L, lua_touserdata(L, 1));
    return 0;
}

static void destroy(m2m *agent) {
    agent->is_closed = true;
    if (agent->L) {
        lua_close(agent->L);
    }
    agent->options.allocate(agent->options.context, agent, sizeof *agent, 0);
}

m2m *m2m_open(const m2m_options *options) {
    if (options && !m2m_is_known_layout(options, sizeof *options)) {
        return fail(EINVAL);
    }
    m2m_options own = options ? *options : (m2m_options){0};
    own.allocate = own.allocate ? own.allocate : allocate_from_libc;
    m2m *agent = own.allocate(own.context, NULL, 0, sizeof *agent);
    if (!agent) {
        return fail(ENOMEM);
    }
    *agent = (m2m){.options = own, .owns_state = true};
    agent->account.limit = own.heap_limit ? own.heap_limit : DEFAULT_HEAP_LIMIT;
    agent->L = lua_newstate(m2m_allocate, agent);
    if (agent->L) {
        lua_pushcfunction(agent->L, start_in_own_state);
        lua_pushlightuserdata(agent->L, agent);
        if (lua_pcall(agent->L, 1, 0, 0) == LUA_OK) {
            return agent;
        }
    }
    destroy(agent);
    return fail(ENOMEM);
}

static bool has_m2m(lua_State *L) {
    lua_getfield(L, LUA_REGISTRYINDEX, PRELOADED);
    const m2m *earlier = lua_touserdata(L, -1);
    luaL_getsubtable(L, LUA_REGISTRYINDEX, LUA_LOADED_TABLE);
    return (earlier && earlier->L) || lua_getfield(L, -1, "m2m.core") != LUA_TNIL;
}

/* Gives the instance, or nothing if there has been one. The state owns its memory. */
static int start_in_hosts_state(lua_State *L) {
    const m2m_options *options = lua_touserdata(L, 1);
    luaL_checkversion(L);
    if (has_m2m(L)) {
        return 0;
    }
    m2m *agent = lua_newuserdatauv(L, sizeof *agent, 0);
    *agent = (m2m){.options = *options};
    lua_pushvalue(L, -1);
    lua_setfield(L, LUA_REGISTRYINDEX, PRELOADED);
    start(L, agent);
    lua_rawgeti(L, LUA_REGISTRYINDEX, LUA_RIDX_MAINTHREAD);
    agent->L = lua_tothread(L, -1);
    lua_pop(L, 1);
    return 1;
}

m2m *m2m_preload(lua_State *L, const m2m_options *options) {
    if (!L || (options && !m2m_is_known_layout(options, sizeof *options))) {
        return fail(EINVAL);
    }
    m2m_options own = options ? *options : (m2m_options){0};
    if (own.allocate || own.heap_limit) {
        return fail(EINVAL);
    }
    if (!lua_checkstack(L, 2)) {
        return fail(ENOMEM);
    }
    lua_pushcfunction(L, start_in_hosts_state);
    lua_pushlightuserdata(L, &own);
    int status = lua_pcall(L, 1, 1, 0);
    m2m *agent = status == LUA_OK ? lua_touserdata(L, -1) : NULL;
    lua_pop(L, 1);
    if (status != LUA_OK) {
        return fail(status == LUA_ERRMEM ? ENOMEM : EINVAL);
    }
    return agent ? agent : fail(EEXIST);
}

m2m_result m2m_close(m2m *agent) {
    if (!agent) {
        return M2M_SUCCESS;
    }
    if (!agent->depth) {
        agent->is_closing = true;
    }
    if (m2m_submit(agent, &(m2m_request){.function = "close", .needs_loop = true}) ==
        M2M_ERROR_BUSY) {
        return M2M_ERROR_BUSY;
    }
    agent->is_closed = true;
    if (agent->owns_state) {
        destroy(agent);
    }
    return M2M_SUCCESS;
}
