/* The private Lua module m2m.sys.crypto: what M3DA and updates need of Mbed TLS, 2.28 or 3. */
#include <errno.h>
#include <mbedtls/aes.h>
#include <mbedtls/base64.h>
#include <mbedtls/ecp.h>
#include <mbedtls/md.h>
#include <mbedtls/pk.h>
#include <mbedtls/version.h>
#include <sys/random.h>
#ifdef MBEDTLS_USE_PSA_CRYPTO
#include <psa/crypto.h>
#endif

#include "bind/support.h"

enum { AES_BLOCK = 16, SHA256_SIZE = 32, P521_SCALAR = 66, P521_POINT = 1 + 2 * P521_SCALAR };

static const mbedtls_md_info_t *check_hash(lua_State *L) {
    static const char *const names[] = {"md5", "sha1", "sha256", NULL};
    static const mbedtls_md_type_t types[] = {MBEDTLS_MD_MD5, MBEDTLS_MD_SHA1, MBEDTLS_MD_SHA256};
    const mbedtls_md_info_t *hash =
        mbedtls_md_info_from_type(types[luaL_checkoption(L, 1, NULL, names)]);
    luaL_argcheck(L, hash, 1, "this build of Mbed TLS lacks it");
    return hash;
}

/* Mbed TLS can report a lack of memory as a bad key or signature, so errno is cleared before each
 * call that allocates, and looked at if that fails. */
static bool has_failed(lua_State *L, bool failed) {
    if (failed && errno == ENOMEM) {
        luaL_error(L, "not enough memory");
    }
    return failed;
}

static int push_or_raise(lua_State *L, int error, const uint8_t *bytes, size_t size) {
    if (has_failed(L, error)) {
        return luaL_error(L, "Mbed TLS failed with error %d", error);
    }
    m2m_push_bytes(L, bytes, size);
    return 1;
}

/* digest(hash, bytes) */
static int digest(lua_State *L) {
    uint8_t out[MBEDTLS_MD_MAX_SIZE];
    const mbedtls_md_info_t *hash = check_hash(L);
    m2m_slice input = m2m_check_slice(L, 2);
    errno = 0;
    return push_or_raise(L, mbedtls_md(hash, input.bytes, input.size, out), out,
                         mbedtls_md_get_size(hash));
}

#define HASH "m2m.sha256"

static int hash_update(lua_State *L) {
    mbedtls_md_context_t *context = luaL_checkudata(L, 1, HASH);
    m2m_slice input = m2m_check_slice(L, 2);
    luaL_argcheck(L, !mbedtls_md_update(context, input.bytes, input.size), 1, "finished");
    return 0;
}

static int hash_free(lua_State *L) {
    mbedtls_md_free(luaL_checkudata(L, 1, HASH));
    return 0;
}

static int hash_finish(lua_State *L) {
    uint8_t out[SHA256_SIZE];
    luaL_argcheck(L, !mbedtls_md_finish(luaL_checkudata(L, 1, HASH), out), 1, "finished");
    hash_free(L);
    m2m_push_bytes(L, out, sizeof out);
    return 1;
}

/* sha256() gives an object with update(bytes), and finish(), which gives the digest once. */
static int sha256(lua_State *L) {
    static const luaL_Reg methods[] = {
        {"update", hash_update}, {"finish", hash_finish}, {"__gc", hash_free}, {NULL, NULL}};
    mbedtls_md_context_t *context = m2m_new_object(L, sizeof *context, 0, HASH, methods);
    mbedtls_md_init(context);
    errno = 0;
    int failed = mbedtls_md_setup(context, mbedtls_md_info_from_type(MBEDTLS_MD_SHA256), 0) ||
                 mbedtls_md_starts(context);
    return has_failed(L, failed) ? luaL_error(L, "Mbed TLS cannot start SHA-256") : 1;
}

/* hmac(hash, key, bytes) */
static int hmac(lua_State *L) {
    uint8_t out[MBEDTLS_MD_MAX_SIZE];
    const mbedtls_md_info_t *hash = check_hash(L);
    m2m_slice key = m2m_check_slice(L, 2);
    m2m_slice input = m2m_check_slice(L, 3);
    errno = 0;
    int error = mbedtls_md_hmac(hash, key.bytes, key.size, input.bytes, input.size, out);
    return push_or_raise(L, error, out, mbedtls_md_get_size(hash));
}

/* equal(a, b) takes a time that depends on their lengths alone. */
static int equal(lua_State *L) {
    m2m_slice a = m2m_check_slice(L, 1);
    m2m_slice b = m2m_check_slice(L, 2);
    volatile unsigned difference = a.size != b.size;
    for (size_t i = 0; i < a.size && i < b.size; i++) {
        difference |= (unsigned)(a.bytes[i] ^ b.bytes[i]);
    }
    lua_pushboolean(L, !difference);
    return 1;
}

typedef enum { CTR, CBC_ENCRYPT, CBC_DECRYPT } aes_mode;

static int run_aes(aes_mode mode, m2m_slice key, uint8_t iv[AES_BLOCK], m2m_slice input,
                   uint8_t *out) {
    mbedtls_aes_context context;
    uint8_t stream[AES_BLOCK];
    size_t offset = 0;
    mbedtls_aes_init(&context);
    int error = (mode == CBC_DECRYPT ? mbedtls_aes_setkey_dec : mbedtls_aes_setkey_enc)(
        &context, key.bytes, (unsigned)key.size * 8);
    if (!error && mode == CTR) {
        error = mbedtls_aes_crypt_ctr(&context, input.size, &offset, iv, stream, input.bytes, out);
    } else if (!error) {
        int direction = mode == CBC_DECRYPT ? MBEDTLS_AES_DECRYPT : MBEDTLS_AES_ENCRYPT;
        error = mbedtls_aes_crypt_cbc(&context, direction, input.size, iv, input.bytes, out);
    }
    mbedtls_aes_free(&context);
    return error;
}

/* aes(mode, key, iv, bytes), with no padding. */
static int aes(lua_State *L) {
    static const char *const modes[] = {"ctr", "cbc-encrypt", "cbc-decrypt", NULL};
    aes_mode mode = (aes_mode)luaL_checkoption(L, 1, NULL, modes);
    m2m_slice key = m2m_check_slice(L, 2);
    m2m_slice first_iv = m2m_check_slice(L, 3);
    m2m_slice input = m2m_check_slice(L, 4);
    uint8_t iv[AES_BLOCK];
    luaL_argcheck(L, first_iv.size == sizeof iv, 3, "must be 16 bytes");
    m2m_put_slice(iv, first_iv);
    uint8_t *out = lua_newuserdatauv(L, input.size, 0);
    errno = 0;
    return push_or_raise(L, run_aes(mode, key, iv, input, out), out, input.size);
}

static int fill_randomly(void *unused, unsigned char *out, size_t size) {
    (void)unused;
    return getrandom(out, size, 0) == (ssize_t)size ? 0 : MBEDTLS_ERR_ECP_RANDOM_FAILED;
}

/* With no point, it multiplies the curve's generator. */
static int multiply(m2m_slice scalar, const m2m_slice *point, uint8_t out[P521_POINT]) {
    mbedtls_ecp_group curve;
    mbedtls_ecp_point factor;
    mbedtls_ecp_point product;
    mbedtls_mpi secret;
    size_t size;
    mbedtls_ecp_group_init(&curve);
    mbedtls_ecp_point_init(&factor);
    mbedtls_ecp_point_init(&product);
    mbedtls_mpi_init(&secret);
    /* mbedtls_ecp_mul refuses a scalar out of range, and a point that is not on the curve. */
    int failed =
        mbedtls_ecp_group_load(&curve, MBEDTLS_ECP_DP_SECP521R1) ||
        mbedtls_mpi_read_binary(&secret, scalar.bytes, scalar.size) ||
        (point && mbedtls_ecp_point_read_binary(&curve, &factor, point->bytes, point->size)) ||
        mbedtls_ecp_mul(&curve, &product, &secret, point ? &factor : &curve.G, fill_randomly,
                        NULL) ||
        mbedtls_ecp_point_write_binary(&curve, &product, MBEDTLS_ECP_PF_UNCOMPRESSED, &size, out,
                                       P521_POINT) ||
        size != P521_POINT;
    mbedtls_mpi_free(&secret);
    mbedtls_ecp_point_free(&product);
    mbedtls_ecp_point_free(&factor);
    mbedtls_ecp_group_free(&curve);
    return failed;
}

/* p521(scalar, point) gives their product, uncompressed, or nothing if either is not valid. */
static int p521(lua_State *L) {
    uint8_t out[P521_POINT];
    m2m_slice scalar = m2m_check_slice(L, 1);
    bool has_point = !lua_isnoneornil(L, 2);
    m2m_slice point = has_point ? m2m_check_slice(L, 2) : scalar;
    errno = 0;
    int failed = multiply(scalar, has_point ? &point : NULL, out);
    return has_failed(L, failed) ? 0 : push_or_raise(L, 0, out, sizeof out);
}

/* Room for the DER of any public key that Mbed TLS reads, so that Lua can refuse it by its kind. */
enum { DER_ROOM = 2 * MBEDTLS_MPI_MAX_SIZE + 64 };

static int parse_private_key(mbedtls_pk_context *key, m2m_slice der) {
#if MBEDTLS_VERSION_MAJOR >= 3
    return mbedtls_pk_parse_key(key, der.bytes, der.size, NULL, 0, fill_randomly, NULL);
#else
    return mbedtls_pk_parse_key(key, der.bytes, der.size, NULL, 0);
#endif
}

/* Mbed TLS writes DER at the end of its buffer, and gives the size or a negative error. */
static int push_der(lua_State *L, const uint8_t out[DER_ROOM], int size) {
    return has_failed(L, size <= 0) ? 0 : push_or_raise(L, 0, out + DER_ROOM - size, (size_t)size);
}

/* new_p256_key() gives a private key as SEC 1 DER, or nothing if there is no randomness. */
static int new_p256_key(lua_State *L) {
    uint8_t out[DER_ROOM];
    mbedtls_pk_context key;
    mbedtls_pk_init(&key);
    errno = 0;
    int failed =
        mbedtls_pk_setup(&key, mbedtls_pk_info_from_type(MBEDTLS_PK_ECKEY)) ||
        mbedtls_ecp_gen_key(MBEDTLS_ECP_DP_SECP256R1, mbedtls_pk_ec(key), fill_randomly, NULL);
    int size = failed ? 0 : mbedtls_pk_write_key_der(&key, out, sizeof out);
    mbedtls_pk_free(&key);
    return push_der(L, out, size);
}

/* public_key(der, is_private) gives a SubjectPublicKeyInfo, or nothing if the key is not valid. */
static int public_key(lua_State *L) {
    uint8_t out[DER_ROOM];
    m2m_slice der = m2m_check_slice(L, 1);
    mbedtls_pk_context key;
    mbedtls_pk_init(&key);
    errno = 0;
    int failed = lua_toboolean(L, 2) ? parse_private_key(&key, der)
                                     : mbedtls_pk_parse_public_key(&key, der.bytes, der.size);
    int size = failed ? 0 : mbedtls_pk_write_pubkey_der(&key, out, sizeof out);
    mbedtls_pk_free(&key);
    return push_der(L, out, size);
}

/* sign(private key, SHA-256 digest) gives a signature in DER. */
static int sign(lua_State *L) {
    uint8_t out[MBEDTLS_PK_SIGNATURE_MAX_SIZE];
    size_t size = 0;
    m2m_slice der = m2m_check_slice(L, 1);
    m2m_slice hash = m2m_check_slice(L, 2);
    mbedtls_pk_context key;
    mbedtls_pk_init(&key);
    errno = 0;
    int error = parse_private_key(&key, der);
    if (!error) {
#if MBEDTLS_VERSION_MAJOR >= 3
        error = mbedtls_pk_sign(&key, MBEDTLS_MD_SHA256, hash.bytes, hash.size, out, sizeof out,
                                &size, fill_randomly, NULL);
#else
        error = mbedtls_pk_sign(&key, MBEDTLS_MD_SHA256, hash.bytes, hash.size, out, &size,
                                fill_randomly, NULL);
#endif
    }
    mbedtls_pk_free(&key);
    return push_or_raise(L, error, out, size);
}

/* verify(public key, SHA-256 digest, signature) */
static int verify(lua_State *L) {
    m2m_slice der = m2m_check_slice(L, 1);
    m2m_slice hash = m2m_check_slice(L, 2);
    m2m_slice signature = m2m_check_slice(L, 3);
    mbedtls_pk_context key;
    mbedtls_pk_init(&key);
    errno = 0;
    int failed = mbedtls_pk_parse_public_key(&key, der.bytes, der.size) ||
                 mbedtls_pk_verify(&key, MBEDTLS_MD_SHA256, hash.bytes, hash.size, signature.bytes,
                                   signature.size);
    mbedtls_pk_free(&key);
    lua_pushboolean(L, !has_failed(L, failed));
    return 1;
}

static int convert(lua_State *L, int (*direction)(unsigned char *, size_t, size_t *,
                                                  const unsigned char *, size_t)) {
    m2m_slice input = m2m_check_slice(L, 1);
    size_t size = input.size + input.size / 2 + 8;
    uint8_t *out = lua_newuserdatauv(L, size, 0);
    return direction(out, size, &size, input.bytes, input.size) ? 0
                                                                : push_or_raise(L, 0, out, size);
}

static int to_base64(lua_State *L) {
    return convert(L, mbedtls_base64_encode);
}

/* Gives nothing for text that is not base64. */
static int from_base64(lua_State *L) {
    return convert(L, mbedtls_base64_decode);
}

M2M_EXPORT int luaopen_m2m_sys_crypto(lua_State *L) {
    static const luaL_Reg functions[] = {{"digest", digest},
                                         {"sha256", sha256},
                                         {"hmac", hmac},
                                         {"equal", equal},
                                         {"aes", aes},
                                         {"p521", p521},
                                         {"new_p256_key", new_p256_key},
                                         {"public_key", public_key},
                                         {"sign", sign},
                                         {"verify", verify},
                                         {"to_base64", to_base64},
                                         {"from_base64", from_base64},
                                         {NULL, NULL}};
#ifdef MBEDTLS_USE_PSA_CRYPTO
    /* Such a build needs this before it parses a key, signs or verifies. A second call is free. */
    psa_status_t status = psa_crypto_init();
    if (status != PSA_SUCCESS) {
        return luaL_error(L, "Mbed TLS failed to start, with error %d", (int)status);
    }
#endif
    luaL_newlib(L, functions);
    return 1;
}
