/* The private Lua module m2m.sys.sqlite: SQL with bound values, and a function checksum(...) in it.
 * Each statement is prepared once and kept, by its text. Lua strings are bound as blobs. */
#include <errno.h>
#include <sqlite3.h>

#include "bind/support.h"
#include "sys/checksum.h"

#define DATABASE "m2m.sqlite"

/* Its user value has the statements, as light userdata. */
typedef struct {
    sqlite3 *handle;
    sqlite3_stmt *running; /* a Lua error leaves it halfway, where it holds up every checkpoint */
    size_t max_bytes;      /* of the strings in one result; 0 for no limit */
    int log_frames;        /* as of the last commit, once `watch_log` has been called */
    bool sync_failed;      /* within a statement */
} database;

static const char *code_of(int result, int cause) {
    switch (result & 0xff) {
    case SQLITE_FULL:
        return "disk_full";
    case SQLITE_IOERR:
        return cause == ENOSPC || cause == EDQUOT || cause == EFBIG ? "disk_full" : "storage";
    case SQLITE_CORRUPT:
    case SQLITE_NOTADB:
        return "corrupt";
    default:
        return "storage";
    }
}

static int push_failure(lua_State *L, sqlite3 *handle, int result) {
    bool is_systems = (result & 0xff) == SQLITE_IOERR || (result & 0xff) == SQLITE_CANTOPEN;
    int cause = !is_systems ? 0 : handle ? sqlite3_system_errno(handle) : errno;
    const char *words = handle ? sqlite3_errmsg(handle) : sqlite3_errstr(result);
    luaL_pushfail(L);
    lua_pushfstring(L, "%s%s%s", words, cause ? ": " : "", cause ? strerror(cause) : "");
    lua_pushstring(L, code_of(result, cause));
    return 3;
}

static sqlite3 *check_open(lua_State *L) {
    sqlite3 *handle = ((database *)luaL_checkudata(L, 1, DATABASE))->handle;
    luaL_argcheck(L, handle, 1, "closed");
    return handle;
}

static int find_statement(lua_State *L, sqlite3 *handle, sqlite3_stmt **statement) {
    const char *sql = luaL_checkstring(L, 2);
    int result = SQLITE_OK;
    lua_getiuservalue(L, 1, 1);
    lua_pushvalue(L, 2);
    lua_rawget(L, -2);
    *statement = lua_touserdata(L, -1);
    if (!*statement) {
        result = sqlite3_prepare_v3(handle, sql, -1, SQLITE_PREPARE_PERSISTENT, statement, NULL);
        lua_pushvalue(L, 2);
        lua_pushlightuserdata(L, *statement);
        lua_rawset(L, -4);
    }
    lua_pop(L, 2);
    return result;
}

static int bind_value(lua_State *L, int index, sqlite3_stmt *statement, int parameter) {
    if (lua_isinteger(L, index)) {
        return sqlite3_bind_int64(statement, parameter, lua_tointeger(L, index));
    }
    if (lua_type(L, index) == LUA_TNUMBER) {
        return sqlite3_bind_double(statement, parameter, lua_tonumber(L, index));
    }
    if (lua_isnil(L, index)) {
        return sqlite3_bind_null(statement, parameter);
    }
    m2m_slice bytes = m2m_check_slice(L, index);
    return sqlite3_bind_blob64(statement, parameter, bytes.bytes, bytes.size, SQLITE_STATIC);
}

static void push_column(lua_State *L, sqlite3_stmt *statement, int column) {
    int type = sqlite3_column_type(statement, column);
    if (type == SQLITE_INTEGER) {
        lua_pushinteger(L, sqlite3_column_int64(statement, column));
    } else if (type == SQLITE_FLOAT) {
        lua_pushnumber(L, sqlite3_column_double(statement, column));
    } else if (type == SQLITE_NULL) {
        lua_pushnil(L);
    } else {
        const char *bytes = sqlite3_column_blob(statement, column);
        lua_pushlstring(L, bytes, (size_t)sqlite3_column_bytes(statement, column));
    }
}

/* Returns how many bytes its strings have. */
static size_t push_row(lua_State *L, sqlite3_stmt *statement) {
    int columns = sqlite3_column_count(statement);
    size_t bytes = 0;
    lua_createtable(L, columns, 0);
    for (int column = 0; column < columns; column++) {
        push_column(L, statement, column);
        bytes += lua_rawlen(L, -1);
        lua_rawseti(L, -2, column + 1);
    }
    return bytes;
}

/* run(sql, value...) gives a list of rows, each a list; or true if the statement has no columns. */
static int run(lua_State *L) {
    sqlite3 *handle = check_open(L);
    database *db = lua_touserdata(L, 1);
    sqlite3_stmt *statement;
    int values = lua_gettop(L) - 2;
    sqlite3_reset(db->running);
    int result = find_statement(L, handle, &statement);
    if (result != SQLITE_OK) {
        return push_failure(L, handle, result);
    }
    luaL_argcheck(L, statement && values == sqlite3_bind_parameter_count(statement), 2,
                  "needs another number of values");
    db->running = statement;
    for (int i = 1; result == SQLITE_OK && i <= values; i++) {
        result = bind_value(L, i + 2, statement, i);
    }
    if (sqlite3_column_count(statement)) {
        lua_newtable(L);
    } else {
        lua_pushboolean(L, true);
    }
    result = result == SQLITE_OK ? sqlite3_step(statement) : result;
    size_t bytes = 0;
    for (lua_Integer row = 1; result == SQLITE_ROW; result = sqlite3_step(statement)) {
        if (db->max_bytes && bytes > db->max_bytes) {
            lua_pushboolean(L, true);
            lua_setfield(L, -2, "is_cut");
            result = SQLITE_DONE;
            break;
        }
        if (lua_istable(L, -1)) {
            bytes += push_row(L, statement);
            lua_rawseti(L, -2, row++);
        }
    }
    db->sync_failed |=
        result != SQLITE_DONE && sqlite3_extended_errcode(handle) == SQLITE_IOERR_FSYNC;
    int results = result == SQLITE_DONE ? 1 : push_failure(L, handle, result);
    sqlite3_reset(statement);
    sqlite3_clear_bindings(statement);
    db->running = NULL;
    return results;
}

/* each(sql, fn) calls fn with each row until one cannot be read, and tells whether it came to the
 * end. fn must not use this database. */
static int each(lua_State *L) {
    sqlite3 *handle = check_open(L);
    database *db = lua_touserdata(L, 1);
    luaL_checktype(L, 3, LUA_TFUNCTION);
    sqlite3_reset(db->running);
    int result = find_statement(L, handle, &db->running);
    while (result == SQLITE_OK || result == SQLITE_ROW) {
        result = db->handle && db->running ? sqlite3_step(db->running) : SQLITE_MISUSE;
        if (result == SQLITE_ROW) {
            lua_pushvalue(L, 3);
            push_row(L, db->running);
            lua_call(L, 1, 0);
        }
    }
    sqlite3_reset(db->running);
    db->running = NULL;
    lua_pushboolean(L, result == SQLITE_DONE);
    return 1;
}

/* cut_results(bytes): from now on, a list of rows ends with the one that takes its strings past
 * this size, and has `is_cut` if there were more. */
static int cut_results(lua_State *L) {
    database *db = luaL_checkudata(L, 1, DATABASE);
    db->max_bytes = (size_t)m2m_check_range(L, 2, 1, INT32_MAX);
    return 0;
}

/* sync() puts every commit so far on the disk, as `synchronous = FULL` would have each. */
static int sync_log(lua_State *L) {
    sqlite3_file *log = NULL;
    sqlite3_file_control(check_open(L), "main", SQLITE_FCNTL_JOURNAL_POINTER, &log);
    int result = log && log->pMethods ? log->pMethods->xSync(log, SQLITE_SYNC_NORMAL) : SQLITE_OK;
    lua_pushboolean(L, true);
    return result == SQLITE_OK ? 1 : push_failure(L, NULL, result);
}

static int note_frames(void *db, sqlite3 *handle, const char *name, int frames) {
    (void)handle;
    (void)name;
    ((database *)db)->log_frames = frames;
    return SQLITE_OK;
}

/* watch_log() ends SQLite's own checkpoints, and makes log_frames() give the length of the log. */
static int watch_log(lua_State *L) {
    sqlite3_wal_hook(check_open(L), note_frames, lua_touserdata(L, 1));
    return 0;
}

static int log_frames(lua_State *L) {
    lua_pushinteger(L, ((database *)luaL_checkudata(L, 1, DATABASE))->log_frames);
    return 1;
}

/* take_sync_failure() tells whether a statement has failed to sync since the last call. */
static int take_sync_failure(lua_State *L) {
    database *db = luaL_checkudata(L, 1, DATABASE);
    lua_pushboolean(L, db->sync_failed);
    db->sync_failed = false;
    return 1;
}

/* The SQL function: a CRC-32 of each value's type, its number or length, and its bytes. It is
 * signed, which SQLite stores in four bytes. Files hold it, so it can never change. */
static void checksum(sqlite3_context *context, int count, sqlite3_value **values) {
    uint32_t crc = 0;
    for (int i = 0; i < count; i++) {
        int type = sqlite3_value_type(values[i]);
        bool has_bytes = type == SQLITE_BLOB || type == SQLITE_TEXT;
        const uint8_t *bytes = has_bytes ? sqlite3_value_blob(values[i]) : NULL;
        sqlite3_int64 number =
            has_bytes ? sqlite3_value_bytes(values[i]) : sqlite3_value_int64(values[i]);
        uint8_t head[9] = {(uint8_t)type};
        for (int j = 0; j < 8; j++) {
            head[j + 1] = (uint8_t)((uint64_t)number >> 8 * j);
        }
        crc = m2m_crc32(m2m_crc32(crc, head, sizeof head), bytes, bytes ? (size_t)number : 0);
    }
    sqlite3_result_int64(context, (sqlite3_int64)crc + INT32_MIN);
}

/* wal_sum(bytes, first, second, is_big_endian) gives the two sums after those bytes. */
static int wal_sum(lua_State *L) {
    m2m_slice bytes = m2m_check_slice(L, 1);
    uint32_t sums[2] = {(uint32_t)luaL_checkinteger(L, 2), (uint32_t)luaL_checkinteger(L, 3)};
    m2m_wal_sum(sums, bytes.bytes, bytes.size, lua_toboolean(L, 4));
    lua_pushinteger(L, sums[0]);
    lua_pushinteger(L, sums[1]);
    return 2;
}

/* close(untouched): unless `untouched`, the last connection moves the log into the database. */
static int close_database(lua_State *L) {
    database *db = luaL_checkudata(L, 1, DATABASE);
    if (db->handle) {
        sqlite3_db_config(db->handle, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, lua_toboolean(L, 2), NULL);
        for (sqlite3_stmt *statement; (statement = sqlite3_next_stmt(db->handle, NULL));) {
            sqlite3_finalize(statement);
        }
        sqlite3_close(db->handle);
        db->handle = NULL;
        db->running = NULL;
    }
    return 0;
}

/* open(path, read_only) */
static int open_database(lua_State *L) {
    static const luaL_Reg methods[] = {{"run", run},
                                       {"cut_results", cut_results},
                                       {"each", each},
                                       {"watch_log", watch_log},
                                       {"log_frames", log_frames},
                                       {"take_sync_failure", take_sync_failure},
                                       {"sync", sync_log},
                                       {"close", close_database},
                                       {"__gc", close_database},
                                       {NULL, NULL}};
    const char *path = luaL_checkstring(L, 1);
    int mode =
        lua_toboolean(L, 2) ? SQLITE_OPEN_READONLY : SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE;
    database *db = m2m_new_object(L, sizeof *db, 1, DATABASE, methods);
    lua_newtable(L);
    lua_setiuservalue(L, -2, 1);
    int result = sqlite3_open_v2(path, &db->handle, mode | SQLITE_OPEN_NOMUTEX, NULL);
    if (result == SQLITE_OK) {
        result =
            sqlite3_create_function(db->handle, "checksum", -1, SQLITE_UTF8 | SQLITE_DETERMINISTIC,
                                    NULL, checksum, NULL, NULL);
    }
    return result == SQLITE_OK ? 1 : push_failure(L, db->handle, result);
}

M2M_EXPORT int luaopen_m2m_sys_sqlite(lua_State *L) {
    static const luaL_Reg functions[] = {
        {"open", open_database}, {"wal_sum", wal_sum}, {NULL, NULL}};
    luaL_newlib(L, functions);
    lua_pushinteger(L, sqlite3_libversion_number());
    lua_setfield(L, -2, "VERSION"); /* 3034001 for 3.34.1 */
    return 1;
}
