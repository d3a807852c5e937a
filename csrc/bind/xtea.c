/* core.xtea: the block cipher. */
#include "core/marathon/xtea.h"

#include "bind.h"

#define CIPHER "m2m.xtea"

static const char *const path_names[] = {"portable", "vector", "avx2", NULL};

static int run(lua_State *L,
               void (*direction)(const m2m_xtea *, uint8_t *, const uint8_t *, size_t)) {
    const m2m_xtea *cipher = luaL_checkudata(L, 1, CIPHER);
    luaL_checktype(L, 2, LUA_TSTRING);
    m2m_slice input = m2m_to_slice(L, 2);
    luaL_argcheck(L, input.size % M2M_XTEA_BLOCK == 0, 2, "bytes must be a multiple of 8 long");
    luaL_Buffer output;
    uint8_t *out = (uint8_t *)luaL_buffinitsize(L, &output, input.size);
    direction(cipher, out, input.bytes, input.size / M2M_XTEA_BLOCK);
    luaL_pushresultsize(&output, input.size);
    return 1;
}

static int encrypt_blocks(lua_State *L) {
    return run(L, m2m_xtea_encrypt);
}

static int decrypt_blocks(lua_State *L) {
    return run(L, m2m_xtea_decrypt);
}

/* new(key, path) gives a cipher; on the fastest path unless told, and nil if there is no such. */
static int new_cipher(lua_State *L) {
    static const luaL_Reg methods[] = {
        {"encrypt", encrypt_blocks}, {"decrypt", decrypt_blocks}, {NULL, NULL}};
    m2m_slice key = m2m_check_slice(L, 1);
    luaL_argcheck(L, key.size == M2M_XTEA_KEY, 1, "key must be 16 bytes");
    lua_settop(L, 2);
    m2m_xtea *cipher = m2m_new_object(L, sizeof *cipher, 0, CIPHER, methods);
    m2m_xtea_init(cipher, key.bytes);
    cipher->path = (m2m_xtea_path)luaL_checkoption(L, 2, path_names[cipher->path], path_names);
    return m2m_xtea_has_path(cipher->path) ? 1 : 0;
}

void m2m_open_xtea(lua_State *L) {
    static const luaL_Reg functions[] = {{"new", new_cipher}, {NULL, NULL}};
    luaL_newlib(L, functions);
}
