/* The tree, from C. */
#include "cases.h"

static void reads_and_writes_each_type_exactly(void) {
    m2m *agent = m2m_open(NULL);
    RUNS(agent, "require('m2m').tree { b = false, i = 0, f = 0.5, s = '' }");
    bool boolean = true;
    int64_t integer;
    double number;
    const char *string;
    size_t size;
    SUCCEEDS(agent, m2m_get_bool(agent, "b", &boolean));
    SUCCEEDS(agent, m2m_set(agent, "i", m2m_int(INT64_MIN + 1)));
    SUCCEEDS(agent, m2m_get_int(agent, "i", &integer));
    SUCCEEDS(agent, m2m_set(agent, "f", m2m_float(0.1 + 0.2)));
    SUCCEEDS(agent, m2m_get_float(agent, "f", &number));
    SUCCEEDS(agent, m2m_set(agent, "s", m2m_bytes("a\0b", 3)));
    SUCCEEDS(agent, m2m_get_string(agent, "s", &string, &size));
    CHECK(!boolean && integer == INT64_MIN + 1 && number == 0.1 + 0.2);
    CHECK(size == 3 && memcmp(string, "a\0b", 4) == 0);
    m2m_value value;
    SUCCEEDS(agent, m2m_get(agent, "f", &value));
    CHECK(value.kind == M2M_FLOAT && value.number == number);
    m2m_close(agent);
}

static void names_the_cause_of_each_failure(void) {
    m2m *agent = m2m_open(NULL);
    RUNS(agent, "require('m2m').tree { ['a.f'] = { value = 0.5, max = 1 }, none = { type = 'u8' },"
                "  sensor = { get = os.time }, go = { command = os.time } }");
    int64_t integer = 7;
    EXPECT(agent, m2m_get_int(agent, "a.f", &integer), M2M_ERROR_TYPE, "cannot be read as i64");
    CHECK(integer == 7);
    EXPECT(agent, m2m_get(agent, "a", NULL), M2M_ERROR_TYPE, "is a branch");
    EXPECT(agent, m2m_get(agent, "go", NULL), M2M_ERROR_TYPE, "is a command");
    EXPECT(agent, m2m_get(agent, "b", NULL), M2M_ERROR_NOT_FOUND, "b does not exist");
    EXPECT(agent, m2m_get(agent, "none", NULL), M2M_ERROR_NO_VALUE, "has no value");
    EXPECT(agent, m2m_get(agent, "a b", NULL), M2M_ERROR_MISUSE, "bad path");
    EXPECT(agent, m2m_get(agent, NULL, NULL), M2M_ERROR_MISUSE, "'path' must be a string");
    EXPECT(agent, m2m_set(agent, "a.f", m2m_int(2)), M2M_ERROR_RANGE, "at most 1");
    EXPECT(agent, m2m_set(agent, "a.f", m2m_string(NULL)), M2M_ERROR_TYPE, "cannot hold");
    EXPECT(agent, m2m_set(agent, "sensor", m2m_int(2)), M2M_ERROR_READ_ONLY, "read-only");
    EXPECT(agent, m2m_call(agent, "go", NULL, 1, NULL), M2M_ERROR_MISUSE, "'args'");
    EXPECT(agent, m2m_define(agent, "x", LEAF(.type = "f33")), M2M_ERROR_MISUSE, "'f33'");
    EXPECT(agent, m2m_define(agent, "go", LEAF(.type = "u8")), M2M_ERROR_MISUSE, "already");
    EXPECT(agent, m2m_define(agent, "x", &(m2m_leaf){.type = "u8"}), M2M_ERROR_MISUSE, "'size'");
    EXPECT(NULL, m2m_step(NULL), M2M_ERROR_MISUSE, "no instance");
    m2m_close(agent);
}

static void shares_one_tree_with_each_scripts_first(void) {
    m2m *agent = m2m_open(NULL);
    SUCCEEDS(agent, m2m_define(agent, "c.early", LEAF(.value = m2m_int(1))));
    SUCCEEDS(agent, m2m_set(agent, "c.early", m2m_int(2)));
    RUNS(agent, "m2m = require 'm2m'; first = m2m.tree { a = 3 }; local other = m2m.tree { a = 4 }"
                "assert(first:get 'c.early' == 2 and not other:get 'c.early')"
                "first:watch('c', function(value) first:set('a', value * 2) end)");
    SUCCEEDS(agent, m2m_define(agent, "c.late", LEAF(.type = "u8")));
    SUCCEEDS(agent, m2m_set(agent, "c.late", m2m_int(5)));
    RUNS(agent, "assert(m2m.tree { b = 6 } == first and first:get 'a' == 10)");
    int64_t integer;
    SUCCEEDS(agent, m2m_get_int(agent, "b", &integer));
    CHECK(integer == 6);
    EXPECT(agent, m2m_load_string(agent, "m2m.tree { b = 1 }", "again"), M2M_ERROR_SCRIPT,
           "again:1: tree:define: 'b' is already defined");
    m2m_close(agent);
}

static const char *describe_call(void *context, const m2m_arg *args, size_t count,
                                 m2m_value *result, const m2m_caller *caller) {
    if (count != 3) {
        return "it takes three";
    }
    CHECK(!args[0].name && !args[1].name && m2m_find_arg(args, count, "no").kind == M2M_NONE);
    (void)snprintf(context, LOG_SIZE, "%s %g %d %s %s %d", args[0].value.string,
                   args[1].value.number, m2m_find_arg(args, count, "on").boolean,
                   caller ? caller->protocol : "-", caller ? caller->peer : "-",
                   caller && caller->authenticated);
    *result = m2m_string(context);
    return NULL;
}

static void gives_commands_their_arguments_and_caller(void) {
    char text[LOG_SIZE];
    m2m *agent = m2m_open(NULL);
    SUCCEEDS(agent,
             m2m_define(agent, "go",
                        LEAF(.command = describe_call, .context = text, .authenticated = true)));
    SUCCEEDS(agent, m2m_define(agent, "own", LEAF(.command = describe_call)));
    m2m_arg args[] = {{NULL, m2m_string("a")}, {"on", m2m_bool(true)}, {NULL, m2m_int(2)}};
    m2m_value result;
    SUCCEEDS(agent, m2m_call(agent, "go", args, 3, &result));
    CHECK(strcmp(result.string, "a 2 1 - - 0") == 0);
    EXPECT(agent, m2m_call(agent, "go", args, 2, NULL), M2M_ERROR_REFUSED, "it takes three");
    RUNS(agent, "local tree = require('m2m').tree()"
                "local caller = { protocol = 'm3da', peer = 'p', authenticated = true }"
                "assert(tree:call('go', { 'b', 1.5, on = false }, caller) == 'b 1.5 0 m3da p 1')"
                "assert(select(3, tree:call('own', {}, caller)) == 'read_only')"
                "assert(select(3, tree:call('go', {}, { protocol = 'mmp' })) == 'read_only')"
                "assert(select(2, tree:call('go', { x = {} })):find \"argument 'x' must be\")");
    m2m_close(agent);
}

static const char *forward(void *context, const m2m_arg *args, size_t count, m2m_value *result,
                           const m2m_caller *caller) {
    (void)caller;
    return m2m_call(context, "show", args, count, result) ? m2m_error(context) : NULL;
}

static void keeps_the_place_of_a_null_argument(void) {
    m2m *agent = m2m_open(NULL);
    SUCCEEDS(agent, m2m_define(agent, "forward", LEAF(.command = forward, .context = agent)));
    RUNS(agent, "local m2m = require 'm2m'; local null = m2m.null"
                "; local tree = m2m.tree { show = { command = function(args) got = args end } }"
                "assert(tree:call('forward', { null, 2, null, a = null, b = 5 }))"
                "assert(#got == 3 and got[1] == null and got[2] == 2 and got[3] == null)"
                "assert(got.a == nil and got.b == 5)");
    m2m_close(agent);
}

static const char *reenter(void *context, m2m_value *value, const m2m_caller *caller) {
    m2m *agent = context;
    (void)caller;
    EXPECT(agent, m2m_step(agent), M2M_ERROR_BUSY, "a callback cannot");
    EXPECT(agent, m2m_run(agent), M2M_ERROR_BUSY, "a callback cannot");
    EXPECT(agent, m2m_load_string(agent, "", NULL), M2M_ERROR_BUSY, "a callback cannot");
    EXPECT(agent, m2m_close(agent), M2M_ERROR_BUSY, "a callback cannot");
    EXPECT(agent, m2m_get(agent, "slow", NULL), M2M_ERROR_FAILED, "cannot wait here");
    SUCCEEDS(agent, m2m_set(agent, "plain", m2m_string("inner")));
    SUCCEEDS(agent, m2m_get(agent, "plain", value));
    SUCCEEDS(agent, m2m_stop(agent));
    return NULL;
}

static const char *recurse(void *context, m2m_value *value, const m2m_caller *caller) {
    (void)caller;
    return m2m_get(context, "endless", value) == M2M_SUCCESS ? NULL : m2m_error(context);
}

static void lets_a_callback_use_the_tree_but_not_the_loop(void) {
    char log[LOG_SIZE] = "";
    m2m *agent = m2m_open(OPTIONS(.log = keep_log, .context = log));
    SUCCEEDS(agent, m2m_define(agent, "c", LEAF(.get = reenter, .context = agent)));
    SUCCEEDS(agent, m2m_define(agent, "endless", LEAF(.get = recurse, .context = agent)));
    RUNS(agent, "local m2m = require 'm2m'"
                "local function slow() m2m.sleep(0.001) return 1 end "
                "local tree = m2m.tree { plain = '', slow = { get = slow } }"
                "m2m.every(0.001, function() got = tree:get 'c' end)");
    EXPECT(agent, m2m_run(agent), M2M_STOPPED, "stopped");
    RUNS(agent, "assert(got == 'inner')");
    EXPECT(agent, m2m_get(agent, "endless", NULL), M2M_ERROR_REFUSED, "stack overflow");
    SUCCEEDS(agent, m2m_get(agent, "slow", NULL));
    m2m_close(agent);
}

int main(int argc, char **argv) {
    static const test_case cases[] = {CASE(reads_and_writes_each_type_exactly),
                                      CASE(names_the_cause_of_each_failure),
                                      CASE(shares_one_tree_with_each_scripts_first),
                                      CASE(gives_commands_their_arguments_and_caller),
                                      CASE(keeps_the_place_of_a_null_argument),
                                      CASE(lets_a_callback_use_the_tree_but_not_the_loop),
                                      {NULL, NULL}};
    return run_cases(cases, argc > 1 ? argv[1] : NULL);
}
