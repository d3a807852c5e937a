/* A program that has a Lua state and functions of its own, and adds m2m to them. Its script joins
 * an MMP bus, and shows what other programs write.
 *
 *     cc display.c $(pkg-config --cflags --libs m2m lua5.4) -o display
 *     m2m mmp broker &
 *     ./display display.lua tcp://127.0.0.1:4096 &
 *     m2m mmp set 127.0.0.1 display text Hello
 */
#include <lauxlib.h>
#include <lualib.h>
#include <m2m.h>
#include <poll.h>
#include <stdio.h>

static int show(lua_State *L) {
    printf("[ %s ]\n", luaL_checkstring(L, 1));
    (void)fflush(stdout);
    return 0;
}

/* The script is run as the program always ran it. It gets `show` and the address. */
static bool run_script(lua_State *L, const char *path, const char *address) {
    int status = luaL_loadfile(L, path);
    if (status == LUA_OK) {
        lua_pushcfunction(L, show);
        lua_pushstring(L, address);
        status = lua_pcall(L, 2, 0, 0);
    }
    if (status != LUA_OK) {
        (void)fprintf(stderr, "display: %s\n", lua_tostring(L, -1));
    }
    return status == LUA_OK;
}

/* Until the script stops. The program's other descriptors would go beside this one. */
static bool serve(m2m *agent) {
    struct pollfd watched = {m2m_fd(agent), POLLIN, 0};
    m2m_result result = watched.fd < 0 ? M2M_ERROR_FAILED : M2M_SUCCESS;
    while (result == M2M_SUCCESS) {
        poll(&watched, 1, m2m_timeout(agent));
        result = m2m_step(agent);
    }
    if (result < 0) {
        (void)fprintf(stderr, "display: %s\n", m2m_error(agent));
    }
    return result == M2M_STOPPED;
}

int main(int argc, char **argv) {
    if (argc != 3) {
        (void)fprintf(stderr, "usage: %s SCRIPT ADDRESS\n", argv[0]);
        return 2;
    }
    lua_State *L = luaL_newstate();
    if (!L) {
        return 1;
    }
    luaL_openlibs(L);
    m2m *agent = m2m_preload(L, NULL);
    if (!agent) {
        perror("display");
    }
    bool served = agent && run_script(L, argv[1], argv[2]) && serve(agent);
    m2m_close(agent);
    lua_close(L);
    return served ? 0 : 1;
}
