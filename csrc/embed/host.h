/* What the parts of libm2m share. Most of its work is done in Lua, by m2m.embed. */
#ifndef M2M_HOST_H
#define M2M_HOST_H

#define _POSIX_C_SOURCE 200809L /* NOLINT: the name is the C library's */

#include <lauxlib.h>
#include <lua.h>

#include "m2m.h"

/* The heap of a Lua state that we made. */
typedef struct {
    size_t used, limit;
    bool is_shielded; /* code is running that cannot survive a refusal */
    union m2m_loan *loans;
} m2m_account;

enum { M2M_MESSAGE_SIZE = 2048 };

struct m2m {
    lua_State *L; /* the main thread */
    m2m_options options;
    m2m_account account;
    int functions, last_value; /* references: the Lua side, and what keeps a result alive */
    int depth;                 /* calls and callbacks in progress */
    bool owns_state, is_closing, is_closed;
    char message[M2M_MESSAGE_SIZE];
};

/* Every C function that we give to Lua has its instance as its first upvalue. */
static inline m2m *m2m_instance_of(lua_State *L) {
    return lua_touserdata(L, lua_upvalueindex(1));
}

/* A call of a function of the Lua side, which gives a value, or nil, a message and a code. */
typedef struct {
    const char *function;
    m2m_value first, second;
    void (*push_third)(lua_State *L, m2m *agent, const void *third);
    const void *third;
    bool needs_loop; /* and so cannot be made from a callback */
    m2m_value result;
} m2m_request;

/* The one way into Lua. No error gets past it. */
m2m_result m2m_submit(m2m *agent, m2m_request *request);
/* Keeps the message for m2m_error, and returns the result. */
m2m_result m2m_report(m2m *agent, m2m_result result, const char *message);
/* For a struct that starts with its size: whether it has all our fields, and sets no others.
 * When one grows, its earlier sizes must pass too. The new fields must start at its old size and
 * leave no padding, which hosts do not clear: on 32-bit ARM, m2m_leaf ends in four such bytes. */
bool m2m_is_known_layout(const void *given, size_t our_size);

/* What has no counterpart becomes nil, or M2M_NONE. */
void m2m_push_value(lua_State *L, m2m_value value);
m2m_value m2m_to_value(lua_State *L, int index);
/* Pushes the options of a Lua leaf, for an m2m_leaf. */
void m2m_push_leaf(lua_State *L, m2m *agent, const void *given);

/* A lua_Alloc whose context is an instance. */
void *m2m_allocate(void *context, void *block, size_t old_size, size_t size);

/* What the Lua side is given; each is described where it is defined. */
int m2m_check_descriptors(lua_State *L);
int m2m_find_module(lua_State *L);
int m2m_hold_sigpipe(lua_State *L);
int m2m_keep_loaded(lua_State *L);
int m2m_shield(lua_State *L);

/* The build writes these. The list ends with a NULL name. */
typedef struct {
    const char *name, *chunk_name, *text;
} m2m_source;
extern const m2m_source m2m_sources[];
extern const char m2m_module_folder[];

#endif
