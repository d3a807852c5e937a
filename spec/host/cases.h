/* What the C tests share. Each program runs the case that its argument names, or lists them all. */
#ifndef CASES_H
#define CASES_H

#define _GNU_SOURCE /* NOLINT: the name is the C library's */

#include <dirent.h>
#include <errno.h>
#include <m2m.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>

#define CHECK(condition) check(condition, #condition, "", __LINE__)
/* Checks a call's result, and a part of the message. */
#define EXPECT(agent, call, result, words) expect(agent, call, result, words, #call, __LINE__)
#define SUCCEEDS(agent, call) EXPECT(agent, call, M2M_SUCCESS, "")
#define RUNS(agent, source) SUCCEEDS(agent, m2m_load_string(agent, source, NULL))
#define LEAF(...) (&(m2m_leaf){.size = sizeof(m2m_leaf), __VA_ARGS__})
#define OPTIONS(...) (&(m2m_options){.size = sizeof(m2m_options), __VA_ARGS__})
#define CASE(function)                                                                             \
    { #function, function }

static inline void check(bool holds, const char *code, const char *detail, int line) {
    if (!holds) {
        (void)fprintf(stderr, "line %d: %s: %s\n", line, code, detail);
        _Exit(1);
    }
}

static inline void expect(m2m *agent, m2m_result actual, m2m_result wanted, const char *words,
                          const char *code, int line) {
    check(actual == wanted && strstr(m2m_error(agent), words), code, m2m_error(agent), line);
}

enum { LOG_SIZE = 8192 };

/* A log sink whose context is a string of LOG_SIZE. */
static inline void keep_log(void *context, m2m_log_level level, const char *message) {
    char *log = context;
    size_t used = strlen(log);
    (void)snprintf(log + used, LOG_SIZE - used, "%d %s\n", (int)level, message);
}

/* One turn of a host's loop. Where it would wait for ever, the test has missed an event. */
static inline m2m_result turn(m2m *agent) {
    struct pollfd watched = {m2m_fd(agent), POLLIN, 0};
    int timeout = m2m_timeout(agent);
    int ready = poll(&watched, 1, timeout < 0 ? 10000 : timeout);
    CHECK(ready || timeout >= 0);
    return m2m_step(agent);
}

/* Returns the number of turns. */
static inline int turn_until_stopped(m2m *agent) {
    int turns = 1;
    m2m_result result;
    while ((result = turn(agent)) == M2M_SUCCESS) {
        turns++;
    }
    EXPECT(agent, result, M2M_STOPPED, "");
    return turns;
}

static inline int count_descriptors(void) {
    DIR *folder = opendir("/proc/self/fd");
    CHECK(folder);
    int count = 0;
    while (readdir(folder)) {
        count++;
    }
    closedir(folder);
    return count;
}

/* The first instance to use the loop leaves libuv's own pipe behind. */
static inline int count_lasting_descriptors(void) {
    m2m *agent = m2m_open(NULL);
    CHECK(m2m_fd(agent) >= 0);
    m2m_close(agent);
    return count_descriptors();
}

typedef struct {
    const char *name;
    void (*run)(void);
} test_case;

/* Says "passed", so that an exit with status 0 from inside a case cannot pass. */
static inline int run_cases(const test_case *cases, const char *wanted) {
    for (; cases->name; cases++) {
        if (!wanted) {
            puts(cases->name);
        } else if (strcmp(wanted, cases->name) == 0) {
            cases->run();
            puts("passed");
        }
    }
    return 0;
}

#endif
