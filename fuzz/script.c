/* Runs the target that $FUZZ_SCRIPT returns, with our modules built in. Each step from one line
 * of lua/ to another counts as coverage. */
#include <lauxlib.h>
#include <lualib.h>
#include <time.h>

#include "fuzz.h"

int luaopen_m2m_core(lua_State *L);
int luaopen_m2m_sys_crypto(lua_State *L);
int luaopen_m2m_sys_json(lua_State *L);
int luaopen_m2m_sys_posix(lua_State *L);
int luaopen_m2m_sys_sqlite(lua_State *L);

enum { TRACEBACK = 1, TARGET };

__attribute__((section("__libfuzzer_extra_counters"))) static uint8_t steps[1 << 14];
static size_t last_place;
static lua_State *state;

/* Lua seeds its hashes with the time, and so the order of `pairs`. */
time_t time(time_t *out) { /* NOLINT: the C library's own name for `out` is reserved */
    const time_t fixed = 1800000000;
    return out ? *out = fixed : fixed;
}

static void count_step(lua_State *L, lua_Debug *at) {
    lua_getinfo(L, "S", at);
    if (at->source[1] == 'l') { /* as in @lua/, and not @fuzz/ */
        uint64_t place = at->srclen;
        note(&place, (uint64_t)at->linedefined << 16 | (uint64_t)at->lastlinedefined);
        note(&place, (uint64_t)at->currentline);
        place >>= 40;
        uint8_t *count = &steps[(place ^ last_place) % sizeof steps];
        *count = (uint8_t)(*count + (*count < UINT8_MAX));
        last_place = (size_t)place >> 1;
    }
}

static int add_traceback(lua_State *L) {
    luaL_traceback(L, L, luaL_tolstring(L, 1, NULL), 1);
    return 1;
}

static void abort_on_error(int status) {
    if (status != LUA_OK) {
        (void)fprintf(stderr, "%s\n", lua_tostring(state, -1));
        abort();
    }
}

static void close_state(void) {
    lua_close(state);
}

int LLVMFuzzerInitialize(int *count, char ***arguments) {
    static const luaL_Reg modules[] = {{"m2m.core", luaopen_m2m_core},
                                       {"m2m.sys.crypto", luaopen_m2m_sys_crypto},
                                       {"m2m.sys.json", luaopen_m2m_sys_json},
                                       {"m2m.sys.posix", luaopen_m2m_sys_posix},
                                       {"m2m.sys.sqlite", luaopen_m2m_sys_sqlite},
                                       {NULL, NULL}};
    (void)count, (void)arguments;
    CHECK(getenv("FUZZ_SCRIPT"));
    state = luaL_newstate();
    luaL_openlibs(state);
    luaL_getsubtable(state, LUA_REGISTRYINDEX, LUA_PRELOAD_TABLE);
    luaL_setfuncs(state, modules, 0);
    lua_settop(state, 0);
    lua_pushcfunction(state, add_traceback);
    abort_on_error(luaL_loadfile(state, getenv("FUZZ_SCRIPT")));
    abort_on_error(lua_pcall(state, 0, 1, TRACEBACK));
    lua_sethook(state, count_step, LUA_MASKLINE, 0);
    CHECK(atexit(close_state) == 0);
    return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    last_place = 0;
    lua_getfield(state, TARGET, "run");
    lua_pushlstring(state, (const char *)data, size);
    abort_on_error(lua_pcall(state, 1, 0, TRACEBACK));
    return 0;
}
