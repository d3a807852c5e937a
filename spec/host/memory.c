/* Memory: running out of it at each allocation, its limit, and giving it all back. */
#include "cases.h"

#include <lauxlib.h>
#include <lualib.h>
#include <malloc.h>
#include <pthread.h>

/* Gives `left` more blocks, then refuses `refusals` times. */
typedef struct {
    long left, refusals;
    size_t used, peak;
    int calls;
} ledger;

static void *allocate(void *context, void *block, size_t old_size, size_t size) {
    ledger *books = context;
    if (size > old_size && books->left-- <= 0 && books->refusals-- > 0) {
        return NULL;
    }
    books->used += size - old_size;
    books->peak = books->used > books->peak ? books->used : books->peak;
    if (size) {
        return realloc(block, size);
    }
    free(block);
    return NULL;
}

static void drop_log(void *context, m2m_log_level level, const char *message) {
    (void)context, (void)level, (void)message;
}

static m2m *open_with(ledger *books, size_t limit) {
    return m2m_open(
        OPTIONS(.allocate = allocate, .log = drop_log, .context = books, .heap_limit = limit));
}

static const char *count_call(void *context, const m2m_arg *args, size_t count, m2m_value *result,
                              const m2m_caller *caller) {
    (void)args, (void)count, (void)caller;
    ((ledger *)context)->calls++;
    *result = m2m_string("a result that is too long for Lua to have a copy of it already");
    return NULL;
}

/* A timer, a socket and a watcher, each of which calls C once. */
static const char DEVICE[] =
    "local m2m = require 'm2m'; local tree = m2m.tree { n = 0 }"
    "local function count() tree:call 'count' end "
    "tree:watch('n', count); m2m.after(0, count)"
    "local uv = require 'luv'; local pair = uv.socketpair(nil, nil, { nonblock = true })"
    "local stream, handle = require('m2m.net.transports.unix').new_stream()"
    " handle:open(pair[1])"
    "stream:start { on_data = count, on_end = m2m.stop }"
    "uv.fs_write(pair[2], 'x'); uv.fs_close(pair[2])";

static pthread_key_t find_free_thread_key(void) {
    pthread_key_t key;
    CHECK(pthread_key_create(&key, NULL) == 0 && pthread_key_delete(key) == 0);
    return key;
}

static void opens_and_closes_1000_times_and_stays_flat(void) {
    int descriptors = count_lasting_descriptors();
    pthread_key_t key = find_free_thread_key();
    size_t heap = 0;
    for (int round = -20; round < 1000; round++) {
        ledger books = {0};
        m2m *agent = open_with(&books, 0);
        SUCCEEDS(agent, m2m_define(agent, "count", LEAF(.command = count_call, .context = &books)));
        RUNS(agent, DEVICE);
        SUCCEEDS(agent, m2m_set(agent, "n", m2m_int(1)));
        while (books.calls < 3) {
            CHECK(turn(agent) >= 0);
        }
        m2m_close(agent);
        CHECK(books.calls == 3 && books.used == 0 && count_descriptors() == descriptors);
        heap = round < 0 ? mallinfo2().uordblks : heap;
    }
    CHECK(mallinfo2().uordblks < heap + 16000); /* less than the smallest block in each round */
    CHECK(find_free_thread_key() == key);
}

/* UDP, TCP, a name lookup, timers and watchers. It waits only in tasks, so it cannot hang. */
static const char BUSY[] =
    "local m2m, marathon, mmp = require 'm2m', require 'm2m.marathon', require 'm2m.mmp'"
    "local tree = m2m.tree { s = { value = '', writable = true } }"
    "tree:watch('s', function() tree:call('count', { 1, a = 'b' }) end)"
    "local server = marathon.serve(tree, { listen = 'udp://127.0.0.1:0', exchange = { [100] = 's' "
    "} })"
    "local broker = mmp.broker { listen = 'tcp://127.0.0.1:0' }"
    "m2m.after(0, function()"
    "  marathon.connect(server.address, { crc = false }):write { [100] = 'udp' }"
    "  local bus = mmp.connect(broker.address:gsub('127.0.0.1', 'localhost'), { name = 'a' })"
    "  mmp.expose(tree, bus); bus:send('a', 'set', 's', ('tcp'):rep(99)); m2m.stop() end)";

/* Once memory has run out, any call may fail, and what is waited for may never come. */
static void work(m2m *agent, ledger *books) {
    const char *text;
    bool going = !m2m_define(agent, "count", LEAF(.command = count_call, .context = books)) &&
                 !m2m_load_string(agent, BUSY, NULL) && !m2m_set(agent, "s", m2m_string("c")) &&
                 !m2m_get_string(agent, "s", &text, NULL) &&
                 !m2m_call(agent, "count", &(m2m_arg){"a", m2m_int(1)}, 1, NULL);
    for (int steps_left = 10; going && steps_left; steps_left -= books->left < 0) {
        struct pollfd watched = {m2m_fd(agent), POLLIN, 0};
        int timeout = m2m_timeout(agent);
        poll(&watched, 1, books->left < 0 ? 0 : timeout);
        going = m2m_step(agent) != M2M_STOPPED;
    }
}

/* Fails every n-th allocation, where n is $M2M_FAIL_EVERY: 1 takes minutes. Nearly all of them are
 * the compiler's, so once the loop runs it takes far shorter strides. */
static void sweep(long refusals) {
    const char *chosen = getenv("M2M_FAIL_EVERY");
    long stride = chosen ? strtol(chosen, NULL, 10) : 701, rounds = 0, total = 0;
    int descriptors = count_lasting_descriptors();
    for (long left = INT32_MAX; left >= 0; rounds++) {
        ledger books = {.left = left, .refusals = refusals};
        m2m *agent = open_with(&books, 0);
        CHECK(agent || errno == ENOMEM);
        if (agent) {
            work(agent, &books);
            CHECK(m2m_close(agent) == M2M_SUCCESS);
        }
        CHECK(books.used == 0 && count_descriptors() == descriptors);
        CHECK(rounds || books.calls == 4);
        total = rounds ? total : left - books.left;
        left = !rounds ? total : left - (books.calls ? 1 + stride / 16 : stride);
    }
    (void)fprintf(stderr, "%ld rounds, of %ld allocations\n", rounds, total);
}

static void survives_memory_that_runs_out_for_good(void) {
    sweep(INT32_MAX);
}

/* Lua asks a second time, after it has collected its garbage. */
static void survives_one_failed_allocation(void) {
    sweep(2);
}

static const char LIBRARY_CALLS[] =
    "local uv, lpeg = require 'luv', require 'lpeg'; local word = lpeg.C(lpeg.R 'az' ^ 3) * '!'"
    "local pair, pipe = uv.socketpair(nil, nil, { nonblock = true }), uv.new_pipe()"
    "pipe:open(pair[1]); uv.fs_write(pair[2], ('x'):rep(99)); uv.fs_close(pair[2])"
    "function calls() pcall(word.match, word, 'abc!'); if word:match 'abc!' ~= 'abc' then "
    "os.exit() end "
    "  pipe:read_start(function(_, bytes) local _ = { bytes } end); uv.new_timer():close() end";

/* The strides of the sweep would miss these few. */
static void survives_each_failed_allocation_around_luv_and_lpeg(void) {
    int descriptors = count_lasting_descriptors();
    bool was_refused = true;
    for (long left = 0; was_refused; left++) {
        ledger books = {0};
        m2m *agent = open_with(&books, 0);
        RUNS(agent, LIBRARY_CALLS);
        CHECK(m2m_fd(agent) >= 0);
        books.left = left;
        books.refusals = 2;
        m2m_result result = m2m_load_string(agent, "calls()", NULL);
        CHECK(result == M2M_SUCCESS || result == M2M_ERROR_MEMORY);
        result = m2m_step(agent);
        CHECK(result == M2M_SUCCESS || result == M2M_ERROR_MEMORY);
        was_refused = books.refusals < 2;
        books.refusals = 0;
        SUCCEEDS(agent, m2m_step(agent));
        m2m_close(agent);
        CHECK(books.used == 0 && count_descriptors() == descriptors);
    }
}

static bool open_alone(ledger *books) {
    m2m *agent = open_with(books, 0);
    CHECK(agent || errno == ENOMEM);
    m2m_close(agent);
    return agent != NULL;
}

static void *allocate_for_lua(void *context, void *block, size_t old_size, size_t size) {
    return allocate(context, block, block ? old_size : 0, size);
}

/* After a failure, the host's state can be given m2m again. */
static bool open_in_a_state(ledger *books) {
    ledger later = *books;
    *books = (ledger){0};
    lua_State *L = lua_newstate(allocate_for_lua, books);
    luaL_openlibs(L);
    books->left = later.left;
    books->refusals = later.refusals;
    m2m *agent = m2m_preload(L, NULL);
    CHECK((agent || errno == ENOMEM) && lua_gettop(L) == 0);
    books->refusals = 0;
    CHECK((agent || m2m_preload(L, NULL)) && luaL_dostring(L, "require 'm2m.base.text'") == LUA_OK);
    lua_close(L);
    return agent != NULL;
}

static void fail_each_while_opening(bool (*open)(ledger *)) {
    bool has_opened = false;
    long left = 0;
    for (; !has_opened; left++) {
        ledger books = {.left = left, .refusals = INT32_MAX};
        has_opened = open(&books);
        CHECK(books.used == 0);
    }
    CHECK(left > 100);
}

static void survives_each_failed_allocation_in_open(void) {
    fail_each_while_opening(open_alone);
}

static void survives_each_failed_allocation_in_preload(void) {
    fail_each_while_opening(open_in_a_state);
}

static const char *give_text(void *context, m2m_value *value, const m2m_caller *caller) {
    return count_call(context, NULL, 0, value, caller);
}

static const char *take_text(void *context, m2m_value value, const m2m_caller *caller) {
    return count_call(context, NULL, 0, &value, caller);
}

/* Each function that can allocate, up to the first that fails. */
static m2m_result call_each(m2m *agent, ledger *books) {
    const m2m_leaf *leaf =
        LEAF(.type = "string", .get = give_text, .set = take_text, .context = books);
    m2m_value value = m2m_string("a value that is too long for Lua to have a copy of it already");
    m2m_result result = m2m_define(agent, "a.text", leaf);
    result = result ? result : m2m_set(agent, "a.text", value);
    result = result ? result : m2m_get(agent, "a.text", &value);
    result = result ? result : m2m_call(agent, "count", &(m2m_arg){"a", m2m_int(1)}, 1, &value);
    result = result ? result : m2m_load_file(agent, "/dev/null");
    result = result ? result : m2m_load_string(agent, "m2m.after(0, m2m.stop)", "name");
    result = result ? result : m2m_stop(agent);
    return result ? result : m2m_run(agent);
}

/* The modules are loaded beforehand, so no stride is needed. */
static void survives_each_failed_allocation_in_each_call(void) {
    int descriptors = count_lasting_descriptors();
    bool was_refused = true;
    long left = 0;
    for (; was_refused; left++) {
        ledger books = {0};
        m2m *agent = open_with(&books, 0);
        SUCCEEDS(agent, m2m_define(agent, "count", LEAF(.command = count_call, .context = &books)));
        RUNS(agent, "m2m = require 'm2m'");
        SUCCEEDS(agent, m2m_step(agent));
        books.left = left;
        books.refusals = 2;
        m2m_result result = call_each(agent, &books);
        was_refused = books.refusals < 2;
        books.refusals = 0;
        check(result == M2M_STOPPED ? books.calls == 3 : was_refused && result == M2M_ERROR_MEMORY,
              "call_each", m2m_error(agent), __LINE__);
        SUCCEEDS(agent, m2m_call(agent, "count", NULL, 0, NULL));
        m2m_close(agent);
        CHECK(books.used == 0 && count_descriptors() == descriptors);
    }
    CHECK(left > 20);
}

static void stops_a_handler_at_the_heap_limit_and_goes_on(void) {
    enum { LIMIT = 2 << 20 };
    ledger books = {0};
    m2m *agent = open_with(&books, LIMIT);
    EXPECT(agent, m2m_load_string(agent, "x = ('x'):rep(3 << 20)", NULL), M2M_ERROR_MEMORY,
           "memory");
    RUNS(agent,
         "local m2m = require 'm2m'"
         "m2m.after(0, function() local t; while true do t = { t } end end)"
         "m2m.after(0.002, function() kept = {}; for i = 1, 16000 do kept[i] = {} end "
         "  for i = 1, 300 do for _ = 1, i * 7 do local _ = {} end local _ = ('x'):rep(50000) end "
         "  m2m.stop() end)");
    turn_until_stopped(agent);
    CHECK(books.peak > LIMIT * 3 / 4 && books.peak < LIMIT + 4096);
    m2m_close(agent);
}

int main(int argc, char **argv) {
    static const test_case cases[] = {CASE(opens_and_closes_1000_times_and_stays_flat),
                                      CASE(survives_memory_that_runs_out_for_good),
                                      CASE(survives_one_failed_allocation),
                                      CASE(survives_each_failed_allocation_around_luv_and_lpeg),
                                      CASE(survives_each_failed_allocation_in_open),
                                      CASE(survives_each_failed_allocation_in_preload),
                                      CASE(survives_each_failed_allocation_in_each_call),
                                      CASE(stops_a_handler_at_the_heap_limit_and_goes_on),
                                      {NULL, NULL}};
    return run_cases(cases, argc > 1 ? argv[1] : NULL);
}
