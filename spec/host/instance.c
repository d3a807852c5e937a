/* Opening, loading and closing, in a Lua state of the library's or of the host's. */
#include "cases.h"

#include <lauxlib.h>
#include <lualib.h>
#include <sys/resource.h>
#include <unistd.h>

static void takes_options_of_a_newer_header_unless_they_are_used(void) {
    struct {
        m2m_options known;
        size_t unknown;
    } newer = {.known.size = sizeof newer};
    m2m *agent = m2m_open(&newer.known);
    CHECK(agent && m2m_close(agent) == M2M_SUCCESS);
    newer.unknown = 1;
    CHECK(!m2m_open(&newer.known) && errno == EINVAL);
    CHECK(!m2m_open(&(m2m_options){.size = 0}) && errno == EINVAL);
}

static void searches_no_current_directory_for_modules(void) {
    m2m *agent = m2m_open(NULL);
    RUNS(agent, "assert(not (package.path .. package.cpath):find '%./' and require 'luv')");
    m2m_close(agent);
}

static void reports_a_scripts_error_at_its_own_line(void) {
    m2m *agent = m2m_open(NULL);
    EXPECT(agent, m2m_load_file(agent, "absent.lua"), M2M_ERROR_SCRIPT, "cannot open absent.lua");
    EXPECT(agent, m2m_load_file(agent, NULL), M2M_ERROR_MISUSE, "'path' must be a string");
    EXPECT(agent, m2m_load_string(agent, "x =", "mine"), M2M_ERROR_SCRIPT, "mine:1:");
    EXPECT(agent, m2m_load_string(agent, "\033Lua", NULL), M2M_ERROR_SCRIPT, "binary chunk");
    EXPECT(agent, m2m_load_string(agent, "\xef\xbb\xbf#!/bin/m2m\r\nx =", "mine"), M2M_ERROR_SCRIPT,
           "mine:2:");
    EXPECT(agent, m2m_load_string(agent, "error {}", NULL), M2M_ERROR_SCRIPT, "stack traceback");
    EXPECT(agent, m2m_load_string(agent, "\nrequire('m2m').sleep 'x'", "mine"), M2M_ERROR_SCRIPT,
           "mine:2: m2m.sleep: 'seconds' must be");
    EXPECT(agent, m2m_load_string(agent, "error(('é'):rep(9999), 0)", NULL), M2M_ERROR_SCRIPT, "é");
    CHECK(strlen(m2m_error(agent)) == 2046);
    m2m_close(agent);
}

static void outlives_os_exit_and_errors_in_callbacks(void) {
    char log[LOG_SIZE] = "";
    m2m *agent = m2m_open(OPTIONS(.log = keep_log, .context = log));
    EXPECT(agent, m2m_load_string(agent, "os.exit(3) went_on = true", NULL), M2M_STOPPED,
           "exit(3)");
    RUNS(agent, "assert(not went_on); m2m = require 'm2m'; m2m.after(0, os.exit)");
    EXPECT(agent, m2m_run(agent), M2M_STOPPED, "os.exit()");
    RUNS(agent, "local timer = require('luv').new_timer()"
                "timer:start(0, 0, function() timer:close() m2m.stop() error 'in luv' end)"
                "m2m.log.warn('%d left', 3)");
    turn_until_stopped(agent);
    CHECK(strstr(log, "\n2 3 left\n3 a luv callback failed: script:1: in luv"));
    m2m_close(agent);
}

static void keeps_an_earlier_exit_from_hiding_a_scripts_error(void) {
    m2m *agent = m2m_open(OPTIONS(.log = keep_log, .context = (char[LOG_SIZE]){0}));
    RUNS(agent, "require('m2m').tree { quit = { command = function() os.exit(4) end } }");
    EXPECT(agent, m2m_call(agent, "quit", NULL, 0, NULL), M2M_ERROR_FAILED, "exit(4)");
    EXPECT(agent, m2m_load_string(agent, "error 'its own'", NULL), M2M_ERROR_SCRIPT, "its own");
    EXPECT(agent, m2m_step(agent), M2M_STOPPED, "exit(4)");
    SUCCEEDS(agent, m2m_step(agent));
    m2m_close(agent);
}

static const char *const OWN_HANDLES[] = {
    "require('luv').new_timer():close()",
    "require 'm2m'; local uv = require 'luv'"
    "local function chain(n) if n > 0 then uv.new_timer():close(function() chain(n - 1) end) end "
    "end chain(9)",
    "require 'm2m'; local timer = require('luv').new_timer()"
    "owner = setmetatable({}, { __gc = function() timer:close() end })",
    "local uv = require 'luv'; local server = uv.new_tcp(); server:bind('127.0.0.1', 0)"
    "server:listen(1, print); uv.new_timer():start(0, 1, os.time)"};

static void closes_the_luv_handles_that_a_script_made_itself(void) {
    int descriptors = count_lasting_descriptors();
    for (size_t i = 0; i < sizeof OWN_HANDLES / sizeof *OWN_HANDLES; i++) {
        m2m *agent = m2m_open(NULL);
        RUNS(agent, OWN_HANDLES[i]);
        CHECK(m2m_close(agent) == M2M_SUCCESS && count_descriptors() == descriptors);
    }
}

static bool is_mapped(const char *name) {
    FILE *maps = fopen("/proc/self/maps", "r");
    CHECK(maps);
    bool found = false;
    for (char line[1024]; fgets(line, sizeof line, maps);) {
        found = found || strstr(line, name);
    }
    (void)fclose(maps);
    return found;
}

static void outlives_a_finalizer_that_closes_a_luv_handle(void) {
    m2m *agent = m2m_open(NULL);
    RUNS(agent, "local uv = require 'luv'; held = setmetatable({}, { __gc = function(self)"
                "  uv.new_timer():close(); self[1]:stop(); self[1]:close() end })"
                "held[1] = uv.new_timer()");
    CHECK(m2m_close(agent) == M2M_SUCCESS);

    lua_State *L = luaL_newstate();
    luaL_openlibs(L);
    agent = m2m_preload(L, NULL);
    RUNS(agent, "require 'm2m'; held = setmetatable({ require('luv').new_timer() },"
                "  { __gc = function(self) self[1]:close() end })");
    CHECK(m2m_close(agent) == M2M_SUCCESS);
    lua_close(L);
}

static void runs_when_luv_was_first_required_in_a_coroutine(void) {
    m2m *agent = m2m_open(NULL);
    RUNS(agent, "coroutine.wrap(function() require 'luv' end)(); collectgarbage(); collectgarbage()"
                "litter = {}; for i = 1, 4000 do litter[i] = ('\\xff'):rep(i // 4) end "
                "local m2m = require 'm2m'; m2m.after(0.001, m2m.stop)");
    turn_until_stopped(agent);
    m2m_close(agent);
}

static void loads_each_library_on_first_use(void) {
    char state[1024];
    (void)snprintf(state, sizeof state, "%s-chosen", getenv("M2M_STATE"));
    m2m *agent = m2m_open(OPTIONS(.state_directory = state));
    RUNS(agent, "assert(require('m2m.bysant').encode(1.5) == '\\xfe\\x3f\\xc0\\0\\0')");
    CHECK(!is_mapped("libuv") && !is_mapped("lpeg"));
    RUNS(agent,
         "tree = require('m2m').tree()"
         "address = require('m2m.marathon').serve(tree, { listen = 'udp://127.0.0.1:0' }).address");
    CHECK(is_mapped("libuv") && !is_mapped("sqlite") && !is_mapped("mbed") && !is_mapped("json"));
    RUNS(agent, "assert(require('m2m.m3da').uplink(tree, { server = address, id = 'a' }):push('a', "
                "{ 1 }))");
    CHECK(is_mapped("sqlite") && chdir(state) == 0 && access("state.db", F_OK) == 0);
    m2m_close(agent);
}

static void says_what_it_lacks_and_works_once_it_has_it(void) {
    m2m *agent = m2m_open(NULL);
    RUNS(agent, "cpath, package.cpath = package.cpath, ''");
    CHECK(m2m_fd(agent) == -1 && strstr(m2m_error(agent), "luv is missing: install"));
    RUNS(agent, "package.cpath = cpath");
    struct rlimit usual;
    CHECK(getrlimit(RLIMIT_NOFILE, &usual) == 0);
    CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){5, usual.rlim_max}) == 0);
    EXPECT(agent, m2m_step(agent), M2M_ERROR_FAILED, "too many open files");
    CHECK(setrlimit(RLIMIT_NOFILE, &usual) == 0);
    SUCCEEDS(agent, m2m_step(agent));
    RUNS(agent, "package.cpath = ''");
    EXPECT(agent, m2m_get(agent, "a", NULL), M2M_ERROR_FAILED, "lpeg is missing: install");
    RUNS(agent, "package.cpath = cpath");
    EXPECT(agent, m2m_get(agent, "a", NULL), M2M_ERROR_NOT_FOUND, "");
    m2m_close(agent);
}

static int misbehave(lua_State *L) {
    m2m *agent = lua_touserdata(L, lua_upvalueindex(1));
    EXPECT(agent, m2m_step(agent), M2M_ERROR_BUSY, "cannot load, step");
    EXPECT(agent, m2m_close(agent), M2M_ERROR_BUSY, "cannot load, step");
    SUCCEEDS(agent, m2m_set(agent, "n", m2m_int(2)));
    return 0;
}

static const char *give_one(void *context, m2m_value *value, const m2m_caller *caller) {
    (void)context, (void)caller;
    *value = m2m_int(1);
    return NULL;
}

static void run_as_host(lua_State *L, const char *source) {
    bool failed = luaL_dostring(L, source);
    check(!failed, source, failed ? lua_tostring(L, -1) : "", __LINE__);
}

static void joins_a_hosts_state_and_leaves_it_usable(void) {
    lua_State *L = luaL_newstate();
    CHECK(!m2m_preload(L, NULL) && errno == EINVAL);
    luaL_openlibs(L);
    CHECK(!m2m_preload(L, OPTIONS(.heap_limit = 1)) && errno == EINVAL);
    lua_settop(L, 0);
    run_as_host(L, "exit, popen, path = os.exit, io.popen, package.path .. package.cpath");
    char log[LOG_SIZE] = "";
    m2m *agent = m2m_preload(L, OPTIONS(.log = keep_log, .context = log));
    CHECK(agent && !m2m_preload(L, NULL) && errno == EEXIST && lua_gettop(L) == 0);
    SUCCEEDS(agent, m2m_define(agent, "one", LEAF(.get = give_one)));
    lua_pushlightuserdata(L, agent);
    lua_pushcclosure(L, misbehave, 1);
    lua_setglobal(L, "misbehave");
    run_as_host(L, "m2m = require 'm2m'; tree = m2m.tree { n = 0 }; m2m.spawn(misbehave)"
                   "assert(tree:get 'n' == 2 and tree:get 'one' == 1)"
                   "server = require('m2m.mmp').broker { listen = 'tcp://127.0.0.1:0' }"
                   "m2m.after(0.001, m2m.stop); m2m.run()");
    turn_until_stopped(agent);
    int open = count_descriptors();
    CHECK(!*log && m2m_close(agent) == M2M_SUCCESS && count_descriptors() < open);
    run_as_host(L, "assert(select(2, tree:get 'one'):find 'the host has closed')"
                   "assert(popen == io.popen)"
                   "assert(exit == os.exit and path == package.path .. package.cpath and not arg)");
    CHECK(!*log && lua_gettop(L) == 0);
    lua_close(L);
}

int main(int argc, char **argv) {
    static const test_case cases[] = {CASE(takes_options_of_a_newer_header_unless_they_are_used),
                                      CASE(searches_no_current_directory_for_modules),
                                      CASE(reports_a_scripts_error_at_its_own_line),
                                      CASE(outlives_os_exit_and_errors_in_callbacks),
                                      CASE(keeps_an_earlier_exit_from_hiding_a_scripts_error),
                                      CASE(closes_the_luv_handles_that_a_script_made_itself),
                                      CASE(outlives_a_finalizer_that_closes_a_luv_handle),
                                      CASE(runs_when_luv_was_first_required_in_a_coroutine),
                                      CASE(loads_each_library_on_first_use),
                                      CASE(says_what_it_lacks_and_works_once_it_has_it),
                                      CASE(joins_a_hosts_state_and_leaves_it_usable),
                                      {NULL, NULL}};
    return run_cases(cases, argc > 1 ? argv[1] : NULL);
}
