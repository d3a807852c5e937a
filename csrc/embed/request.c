/* Calls the Lua side in protected mode, and turns whatever happens into a result. */
#include "host.h"

m2m_result m2m_report(m2m *agent, m2m_result result, const char *message) {
    size_t size = strnlen(message, sizeof agent->message - 1);
    while (size && (message[size] & 0xc0) == 0x80) {
        size--; /* not in the middle of a character */
    }
    memcpy(agent->message, message, size);
    agent->message[size] = '\0';
    return result;
}

const char *m2m_error(const m2m *agent) {
    return agent ? agent->message : "there is no instance";
}

static m2m_result result_of(const char *code, const char *message) {
    static const struct {
        const char *code;
        m2m_result result;
    } results[] = {{"stopped", M2M_STOPPED},           {"misuse", M2M_ERROR_MISUSE},
                   {"in_callback", M2M_ERROR_BUSY},    {"script", M2M_ERROR_SCRIPT},
                   {"not_found", M2M_ERROR_NOT_FOUND}, {"no_value", M2M_ERROR_NO_VALUE},
                   {"stale", M2M_ERROR_NO_VALUE},      {"read_only", M2M_ERROR_READ_ONLY},
                   {"type", M2M_ERROR_TYPE},           {"not_a_variable", M2M_ERROR_TYPE},
                   {"not_a_command", M2M_ERROR_TYPE},  {"range", M2M_ERROR_RANGE},
                   {"refused", M2M_ERROR_REFUSED}};
    m2m_result result = M2M_ERROR_FAILED;
    for (size_t i = 0; code && i < sizeof results / sizeof *results; i++) {
        if (strcmp(code, results[i].code) == 0) {
            result = results[i].result;
        }
    }
    /* Once Lua code has caught a failed allocation, only its words tell it from other errors. */
    bool was_raised =
        result == M2M_ERROR_FAILED || result == M2M_ERROR_MISUSE || result == M2M_ERROR_SCRIPT;
    return was_raised && strstr(message, "not enough memory") ? M2M_ERROR_MEMORY : result;
}

static int perform(lua_State *L) {
    m2m *agent = lua_touserdata(L, 1);
    m2m_request *request = lua_touserdata(L, 2);
    lua_rawgeti(L, LUA_REGISTRYINDEX, agent->functions);
    lua_getfield(L, -1, request->function);
    m2m_push_value(L, request->first);
    m2m_push_value(L, request->second);
    if (request->push_third) {
        request->push_third(L, agent, request->third);
    }
    lua_call(L, request->push_third ? 3 : 2, 3);
    request->result = m2m_to_value(L, -3);
    if (request->result.kind == M2M_STRING) {
        lua_pushvalue(L, -3);
        lua_rawseti(L, LUA_REGISTRYINDEX, agent->last_value);
    }
    return 3;
}

static m2m_result conclude(m2m *agent, int status) {
    lua_State *L = agent->L;
    if (status == LUA_OK && !lua_isnil(L, -3)) {
        return M2M_SUCCESS;
    }
    const char *message = m2m_to_value(L, status == LUA_OK ? -2 : -1).string;
    const char *code = status == LUA_OK ? m2m_to_value(L, -1).string : NULL;
    message = message ? message : "an error that cannot be shown";
    return m2m_report(agent, result_of(code, message), message);
}

m2m_result m2m_submit(m2m *agent, m2m_request *request) {
    if (!agent) {
        return M2M_ERROR_MISUSE;
    }
    if (agent->is_closed) {
        return m2m_report(agent, M2M_ERROR_MISUSE, "the instance is closed");
    }
    if (request->needs_loop && agent->depth) {
        return m2m_report(agent, M2M_ERROR_BUSY, "a callback cannot load, step, run or close");
    }
    lua_State *L = agent->L;
    if (!lua_checkstack(L, 3)) {
        return m2m_report(agent, M2M_ERROR_MEMORY, "not enough memory");
    }
    int top = lua_gettop(L);
    lua_pushcfunction(L, perform);
    lua_pushlightuserdata(L, agent);
    lua_pushlightuserdata(L, request);
    agent->depth++;
    int status = lua_pcall(L, 2, 3, 0);
    agent->depth--;
    m2m_result result = conclude(agent, status);
    lua_settop(L, top);
    return result;
}
