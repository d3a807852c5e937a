/* The TLS context. libmosquitto would check the certificate against the host that it connects to,
 * but it is given an IP address, since its own name lookup blocks. So the name is kept here. */
#include <openssl/err.h>
#include <openssl/x509v3.h>

#include "fleet/mqtt/mqtt.h"

static mqtt_trust *trust_of(const SSL *ssl) {
    return SSL_CTX_get_app_data(SSL_get_SSL_CTX(ssl));
}

static int note_verdict(int accepted, X509_STORE_CTX *store) {
    SSL *ssl = X509_STORE_CTX_get_ex_data(store, SSL_get_ex_data_X509_STORE_CTX_idx());
    if (!accepted) {
        trust_of(ssl)->rejection = X509_STORE_CTX_get_error(store);
    }
    return accepted;
}

/* The only hook between libmosquitto's choice of a server name and the ClientHello. */
static void name_server(const SSL *ssl, int where, int result) {
    (void)result;
    if (where & SSL_CB_HANDSHAKE_START) {
        char *name = trust_of(ssl)->name;
        SSL_set_tlsext_host_name((SSL *)ssl, (*name ? name : NULL));
    }
}

static bool expect_host(mqtt_trust *trust) {
    X509_VERIFY_PARAM *expected = SSL_CTX_get0_param(trust->context);
    if (X509_VERIFY_PARAM_set1_ip_asc(expected, trust->name)) {
        trust->name[0] = '\0';
        return true;
    }
    X509_VERIFY_PARAM_set_hostflags(expected, X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS);
    return X509_VERIFY_PARAM_set1_host(expected, trust->name, 0);
}

static bool configure(mqtt_trust *trust, const char *ca_file) {
    SSL_CTX *context = trust->context;
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER, note_verdict);
    SSL_CTX_set_info_callback(context, name_server);
    return SSL_CTX_set_app_data(context, trust) &&
           SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION) &&
           (ca_file ? SSL_CTX_load_verify_locations(context, ca_file, NULL)
                    : SSL_CTX_set_default_verify_paths(context)) &&
           expect_host(trust);
}

static int free_trust(lua_State *L) {
    mqtt_trust *trust = luaL_checkudata(L, 1, MQTT_TRUST);
    SSL_CTX_free(trust->context);
    trust->context = NULL;
    return 0;
}

int mqtt_new_trust(lua_State *L) {
    static const luaL_Reg methods[] = {{"__gc", free_trust}, {NULL, NULL}};
    m2m_slice host = m2m_check_slice(L, 1);
    const char *ca_file = luaL_optstring(L, 2, NULL);
    luaL_argcheck(L, host.size > 0, 1, "empty");
    mqtt_trust *trust = m2m_new_object(L, sizeof *trust + host.size + 1, 0, MQTT_TRUST, methods);
    memcpy(trust->name, host.bytes, host.size);
    ERR_clear_error();
    trust->context = SSL_CTX_new(TLS_client_method());
    if (trust->context && configure(trust, ca_file)) {
        return 1;
    }
    unsigned long cause = ERR_get_error();
    const char *words = ERR_GET_LIB(cause) == ERR_LIB_SYS ? strerror(ERR_GET_REASON(cause))
                                                          : ERR_reason_error_string(cause);
    ERR_clear_error();
    luaL_pushfail(L);
    lua_pushstring(L, words ? words : "OpenSSL failed");
    return 2;
}
