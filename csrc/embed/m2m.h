/* libm2m: the m2m device agent inside a C or C++ program. See docs/embedding.md.
 *
 * An instance is for one thread at a time, and instances share nothing. A string that is passed in
 * is copied, as is a struct. A string that is handed out lasts until the next call on that
 * instance. A callback may be called until m2m_close returns, so its context must last as long.
 *
 * A compiled program works with later releases. Those may add functions, failures, and fields at
 * the end of m2m_options, m2m_leaf and m2m_caller. All other types stay as they are. */
#ifndef M2M_H
#define M2M_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#ifdef __cplusplus
extern "C" {
#endif

#ifdef __GNUC__
#define M2M_API __attribute__((visibility("default")))
#else
#define M2M_API
#endif

struct lua_State;

typedef struct m2m m2m;

/* Failures are negative. For all but M2M_SUCCESS, m2m_error has the words. */
typedef enum {
    M2M_SUCCESS = 0,
    M2M_STOPPED = 1,          /* by m2m_stop, or by the script's m2m.stop or os.exit */
    M2M_ERROR_FAILED = -1,    /* a handler's error, or any cause that is not below */
    M2M_ERROR_MEMORY = -2,    /* the allocator or the heap limit refused */
    M2M_ERROR_MISUSE = -3,    /* a bad argument */
    M2M_ERROR_BUSY = -4,      /* not from inside a callback */
    M2M_ERROR_SCRIPT = -5,    /* it cannot be read or compiled, or it raised an error */
    M2M_ERROR_NOT_FOUND = -6, /* no such path */
    M2M_ERROR_NO_VALUE = -7,  /* none yet, or a stale one */
    M2M_ERROR_READ_ONLY = -8,
    M2M_ERROR_TYPE = -9, /* of the value, or of what is at the path */
    M2M_ERROR_RANGE = -10,
    M2M_ERROR_REFUSED = -11 /* by a handler */
} m2m_result;

/* ---- Instances ---- */

typedef enum { M2M_LOG_DEBUG, M2M_LOG_INFO, M2M_LOG_WARN, M2M_LOG_ERROR } m2m_log_level;

/* Set `size` to the size of the struct. Any other field that is zero has its default. */
typedef struct {
    size_t size;
    /* As realloc, and frees at a new size of 0. It must not call this library. */
    void *(*allocate)(void *context, void *block, size_t old_size, size_t new_size);
    /* In place of standard error. It may do what a leaf's callback may. */
    void (*log)(void *context, m2m_log_level level, const char *message);
    void *context;
    const char *state_directory;
    size_t heap_limit; /* in bytes: 64 MiB by default, and SIZE_MAX for none */
} m2m_options;

/* Makes an instance with a Lua state of its own. `options` may be NULL.
 * Returns NULL, with errno ENOMEM or EINVAL, if it cannot. */
M2M_API m2m *m2m_open(const m2m_options *options);

/* Makes an instance in a Lua 5.4 state that has the standard libraries, which can then require the
 * modules. It lasts no longer than the state. `allocate` and `heap_limit` must be zero.
 * Returns NULL, with errno ENOMEM, EINVAL, or EEXIST if the state has had m2m already. */
M2M_API m2m *m2m_preload(struct lua_State *L, const m2m_options *options);

/* Closes all that scripts opened, and ends the instance. It fails only with M2M_ERROR_BUSY. */
M2M_API m2m_result m2m_close(m2m *agent);

/* Explains the last result that was not M2M_SUCCESS. Never NULL. */
M2M_API const char *m2m_error(const m2m *agent);

/* Each runs a script to its end. Its first `m2m.tree` is the tree of the functions below. */
M2M_API m2m_result m2m_load_file(m2m *agent, const char *path);
/* `name` stands for the script in messages, and may be NULL. */
M2M_API m2m_result m2m_load_string(m2m *agent, const char *source, const char *name);

/* ---- The loop ---- */

/* A descriptor that never changes, and is readable while m2m_step has work; or -1 on failure.
 * It is only to be waited on: do not read or close it. */
M2M_API int m2m_fd(m2m *agent);
/* The milliseconds until m2m_step is due anyway, or -1 for never. Ask just before each wait. */
M2M_API int m2m_timeout(m2m *agent);
/* Does what is due, and does not sleep. */
M2M_API m2m_result m2m_step(m2m *agent);
/* Runs the loop until nothing is left, or it is stopped. */
M2M_API m2m_result m2m_run(m2m *agent);
/* Makes the current m2m_run or m2m_step give M2M_STOPPED, or else the next one. */
M2M_API m2m_result m2m_stop(m2m *agent);

/* ---- Values ---- */

typedef enum { M2M_NONE, M2M_BOOL, M2M_INT, M2M_FLOAT, M2M_STRING } m2m_kind;

/* In a value from the library, an M2M_INT also has `number`, and a string ends with a NUL. */
typedef struct {
    m2m_kind kind;
    bool boolean;
    int64_t integer;
    double number;
    const char *string;
    size_t size; /* of the string */
} m2m_value;

static inline m2m_value m2m_bool(bool boolean) {
    m2m_value value = {M2M_BOOL, boolean, 0, 0, NULL, 0};
    return value;
}

static inline m2m_value m2m_int(int64_t integer) {
    m2m_value value = {M2M_INT, false, integer, (double)integer, NULL, 0};
    return value;
}

static inline m2m_value m2m_float(double number) {
    m2m_value value = {M2M_FLOAT, false, 0, number, NULL, 0};
    return value;
}

/* NULL gives M2M_NONE. */
static inline m2m_value m2m_bytes(const char *bytes, size_t size) {
    m2m_value value = {bytes ? M2M_STRING : M2M_NONE, false, 0, 0, bytes, size};
    return value;
}

static inline m2m_value m2m_string(const char *text) {
    return m2m_bytes(text, text ? strlen(text) : 0);
}

/* A command's argument. Those with no name are its list, in order, where M2M_NONE is null. */
typedef struct {
    const char *name;
    m2m_value value;
} m2m_arg;

/* Gives the argument of that name, or M2M_NONE. */
M2M_API m2m_value m2m_find_arg(const m2m_arg *args, size_t count, const char *name);

/* ---- The tree ---- */

/* These have the script's own rights, and a failure leaves their outputs as they were. If a Lua
 * handler waits, they run the loop until it is done; inside a callback, the handler fails. */
M2M_API m2m_result m2m_get(m2m *agent, const char *path, m2m_value *value);
M2M_API m2m_result m2m_get_bool(m2m *agent, const char *path, bool *value);
M2M_API m2m_result m2m_get_int(m2m *agent, const char *path, int64_t *value);
M2M_API m2m_result m2m_get_float(m2m *agent, const char *path, double *value);
/* `size` may be NULL. */
M2M_API m2m_result m2m_get_string(m2m *agent, const char *path, const char **value, size_t *size);
M2M_API m2m_result m2m_set(m2m *agent, const char *path, m2m_value value);
/* `result` may be NULL. It is true if the command gave nothing, and M2M_NONE for a table. */
M2M_API m2m_result m2m_call(m2m *agent, const char *path, const m2m_arg *args, size_t count,
                            m2m_value *result);

/* Who is asking. A callback gets NULL for the host or its script. */
typedef struct {
    const char *protocol;
    const char *peer;
    bool authenticated;
} m2m_caller;

/* A leaf, as in Lua, but that a command too is closed to peers unless it says otherwise. Set `size`
 * to the size of the struct, and leave out what does not apply.
 *
 * A callback returns NULL, or a message to refuse. That and any string that it gives are copied
 * once it has returned, so they cannot be on its stack. What it is given lasts until then. It must
 * not throw or longjmp. It may use the tree and m2m_stop, but not load, step, run or close. */
typedef struct {
    size_t size;
    /* "bool", "i8", "u8", "i16", "u16", "i32", "u32", "i64", "f32", "f64" or "string" */
    const char *type;
    m2m_value value, min, max;
    const char *unit, *doc;
    bool writable;      /* peers may write the variable, or run the command */
    bool authenticated; /* only those that are may, as with `writable = "authenticated"` */
    bool persist;
    const char *(*get)(void *context, m2m_value *value, const m2m_caller *caller);
    const char *(*set)(void *context, m2m_value value, const m2m_caller *caller);
    const char *(*command)(void *context, const m2m_arg *args, size_t count, m2m_value *result,
                           const m2m_caller *caller);
    void *context;
} m2m_leaf;

/* Adds a leaf, before a script is loaded or after. */
M2M_API m2m_result m2m_define(m2m *agent, const char *path, const m2m_leaf *leaf);

#ifdef __cplusplus
}
#endif

#endif
