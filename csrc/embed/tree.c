/* The functions that read, write and add to the tree. */
#include "host.h"

/* `type` is one of the tree's, which the value must fit; or NULL for any. */
static m2m_result get_as(m2m *agent, const char *path, const char *type, m2m_value *value) {
    m2m_request request = {
        .function = "get", .first = m2m_string(path), .second = m2m_string(type)};
    m2m_result result = m2m_submit(agent, &request);
    if (result == M2M_SUCCESS && value) {
        *value = request.result;
    }
    return result;
}

m2m_result m2m_get(m2m *agent, const char *path, m2m_value *value) {
    return get_as(agent, path, NULL, value);
}

m2m_result m2m_get_bool(m2m *agent, const char *path, bool *value) {
    m2m_value got;
    m2m_result result = get_as(agent, path, "bool", &got);
    if (result == M2M_SUCCESS && value) {
        *value = got.boolean;
    }
    return result;
}

m2m_result m2m_get_int(m2m *agent, const char *path, int64_t *value) {
    m2m_value got;
    m2m_result result = get_as(agent, path, "i64", &got);
    if (result == M2M_SUCCESS && value) {
        *value = got.integer;
    }
    return result;
}

m2m_result m2m_get_float(m2m *agent, const char *path, double *value) {
    m2m_value got;
    m2m_result result = get_as(agent, path, "f64", &got);
    if (result == M2M_SUCCESS && value) {
        *value = got.number;
    }
    return result;
}

m2m_result m2m_get_string(m2m *agent, const char *path, const char **value, size_t *size) {
    m2m_value got;
    m2m_result result = get_as(agent, path, "string", &got);
    if (result == M2M_SUCCESS && value) {
        *value = got.string;
    }
    if (result == M2M_SUCCESS && size) {
        *size = got.size;
    }
    return result;
}

m2m_result m2m_set(m2m *agent, const char *path, m2m_value value) {
    return m2m_submit(
        agent, &(m2m_request){.function = "set", .first = m2m_string(path), .second = value});
}

typedef struct {
    const m2m_arg *args;
    size_t count;
} arg_list;

static void push_args(lua_State *L, m2m *agent, const void *given) {
    const arg_list *list = given;
    lua_Integer position = 0;
    (void)agent;
    lua_newtable(L);
    for (size_t i = 0; i < list->count; i++) {
        m2m_push_value(L, list->args[i].value);
        if (list->args[i].name) {
            lua_setfield(L, -2, list->args[i].name);
        } else {
            lua_rawseti(L, -2, ++position);
        }
    }
}

m2m_result m2m_call(m2m *agent, const char *path, const m2m_arg *args, size_t count,
                    m2m_value *result) {
    if (agent && count && !args) {
        return m2m_report(agent, M2M_ERROR_MISUSE,
                          "m2m_call: 'args' is NULL, but 'count' is not 0");
    }
    int64_t positions = 0;
    for (size_t i = 0; args && i < count; i++) {
        positions += !args[i].name;
    }
    m2m_request request = {.function = "call",
                           .first = m2m_string(path),
                           .second = m2m_int(positions),
                           .push_third = push_args,
                           .third = &(arg_list){args, count}};
    m2m_result outcome = m2m_submit(agent, &request);
    if (outcome == M2M_SUCCESS && result) {
        *result = request.result;
    }
    return outcome;
}

m2m_result m2m_define(m2m *agent, const char *path, const m2m_leaf *leaf) {
    if (agent && !(leaf && m2m_is_known_layout(leaf, sizeof *leaf))) {
        return m2m_report(
            agent, M2M_ERROR_MISUSE,
            "m2m_define: 'leaf' must have its 'size', and no field of a newer libm2m");
    }
    return m2m_submit(agent, &(m2m_request){.function = "define",
                                            .first = m2m_string(path),
                                            .push_third = m2m_push_leaf,
                                            .third = leaf});
}
