/* The private Lua module m2m.fleet.sys.mqtt: one MQTT 5 connection through libmosquitto, for a
 * caller that polls. No call blocks, and only `write` sends a packet, acknowledgements included. */
#include <errno.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <unistd.h>

#include "fleet/mqtt/mqtt.h"

#define CLIENT "m2m.mqtt.client"
#define BAD_PACKET "the broker sent a packet that MQTT forbids"

enum { QOS = 1, READS_PER_CALL = 64 };

/* Its user value keeps `trust` alive. */
typedef struct {
    struct mosquitto *handle;
    mqtt_trust *trust;
    mqtt_events events;
    /* The loop polls this, not the socket: the library closes that when it likes, and luv would
     * print its errors. */
    int epoll;
} client;

typedef struct {
    const char *ip, *id, *user, *password, *will_topic, *will;
    int port, keep_alive, window, max_packet;
} settings;

/* Pushes an errno, or else words. */
static void push_cause(lua_State *L, const client *self, int result, int cause) {
    if (self->trust && self->trust->rejection) {
        lua_pushfstring(L, "its certificate is not accepted: %s",
                        X509_verify_cert_error_string(self->trust->rejection));
    } else if (result == MOSQ_ERR_CONN_LOST || result == MOSQ_ERR_NO_CONN ||
               (result == MOSQ_ERR_ERRNO && cause == EPROTO)) { /* the last is how TLS ends */
        lua_pushinteger(L, EPIPE);
    } else if (result == MOSQ_ERR_ERRNO) {
        lua_pushinteger(L, cause);
    } else if (result == MOSQ_ERR_KEEPALIVE) {
        lua_pushinteger(L, ETIMEDOUT);
    } else if (result == MOSQ_ERR_PROTOCOL || result == MOSQ_ERR_MALFORMED_PACKET) {
        lua_pushliteral(L, BAD_PACKET);
    } else {
        lua_pushstring(L, result == MOSQ_ERR_TLS ? "the TLS handshake failed"
                                                 : mosquitto_strerror(result));
    }
}

static int push_failure(lua_State *L, const client *self, int result) {
    int cause = errno;
    luaL_pushfail(L);
    push_cause(L, self, result, cause);
    return 2;
}

static int push_outcome(lua_State *L, const client *self, int result, lua_Integer value) {
    if (result != MOSQ_ERR_SUCCESS) {
        return push_failure(L, self, result);
    }
    lua_pushinteger(L, value);
    return 1;
}

static client *check_open(lua_State *L) {
    client *self = luaL_checkudata(L, 1, CLIENT);
    luaL_argcheck(L, self->handle, 1, "closed");
    return self;
}

/* The library takes a socket that fails during the TLS handshake for one that is still opening. */
static int check_handshake(const client *self) {
    SSL *ssl = mosquitto_ssl_get(self->handle);
    if (!ssl || SSL_is_init_finished(ssl)) {
        return MOSQ_ERR_SUCCESS;
    }
    char byte;
    ssize_t peeked = recv(mosquitto_socket(self->handle), &byte, 1, MSG_PEEK);
    if (peeked == 0) {
        errno = BIO_number_written(SSL_get_wbio(ssl)) ? EPIPE : ECONNREFUSED;
    }
    return peeked > 0 || errno == EAGAIN ? MOSQ_ERR_SUCCESS : MOSQ_ERR_ERRNO;
}

static int read_packets(client *self) {
    int result = check_handshake(self);
    for (int i = 0; result == MOSQ_ERR_SUCCESS && i < READS_PER_CALL; i++) {
        size_t before = self->events.added;
        result = mosquitto_loop_read(self->handle, 1);
        if (self->events.added == before) {
            break;
        }
    }
    if (result == MOSQ_ERR_SUCCESS && mosquitto_socket(self->handle) < 0) {
        return MOSQ_ERR_CONN_LOST;
    }
    return self->events.incomplete ? MOSQ_ERR_NOMEM : result;
}

/* read() gives a list of events, and then a cause if the connection has ended. */
static int read_events(lua_State *L) {
    client *self = check_open(L);
    int result = read_packets(self), cause = errno;
    mqtt_push_events(L, &self->events);
    if (result == MOSQ_ERR_SUCCESS) {
        return 1;
    }
    push_cause(L, self, result, cause);
    return 2;
}

/* write() sends what is queued, and a ping if one is due. */
static int write_packets(lua_State *L) {
    client *self = check_open(L);
    int result = mosquitto_loop_misc(self->handle);
    result = result ? result : mosquitto_loop_write(self->handle, 1);
    return push_outcome(L, self, result, 0);
}

/* While TLS shakes hands, the library wants to write its CONNECT and cannot. Version 2.0.11 begins
 * the handshake as it connects, and later ones only at the first read or write. */
static bool wants_write(struct mosquitto *handle) {
    SSL *ssl = mosquitto_ssl_get(handle);
    if (!ssl || SSL_is_init_finished(ssl)) {
        return mosquitto_want_write(handle);
    }
    return SSL_in_before(ssl) || SSL_want_write(ssl);
}

/* watch() makes `fileno()` readable whenever `read` or `write` can go on. It gives true if they
 * already can. */
static int watch(lua_State *L) {
    client *self = check_open(L);
    SSL *ssl = mosquitto_ssl_get(self->handle);
    struct epoll_event wanted = {.events = EPOLLIN | (wants_write(self->handle) ? EPOLLOUT : 0)};
    bool is_gone = epoll_ctl(self->epoll, EPOLL_CTL_MOD, mosquitto_socket(self->handle), &wanted);
    lua_pushboolean(L, is_gone || (ssl && SSL_pending(ssl) > 0));
    return 1;
}

static int fileno_of(lua_State *L) {
    lua_pushinteger(L, check_open(L)->epoll);
    return 1;
}

/* publish(topic, payload, retained) gives the packet's id. */
static int publish(lua_State *L) {
    client *self = check_open(L);
    const char *topic = luaL_checkstring(L, 2);
    m2m_slice payload = m2m_check_slice(L, 3);
    luaL_argcheck(L, payload.size <= MQTT_MAX_PAYLOAD, 3, "too large");
    int id = 0;
    int result = mosquitto_publish(self->handle, &id, topic, (int)payload.size, payload.bytes, QOS,
                                   lua_toboolean(L, 4));
    return push_outcome(L, self, result, id);
}

/* subscribe(filter) gives the packet's id. What was retained earlier does not come, and what is
 * retained from now on comes marked so. */
static int subscribe(lua_State *L) {
    client *self = check_open(L);
    int id = 0, options = MQTT_SUB_OPT_SEND_RETAIN_NEVER | MQTT_SUB_OPT_RETAIN_AS_PUBLISHED;
    int result =
        mosquitto_subscribe_v5(self->handle, &id, luaL_checkstring(L, 2), QOS, options, NULL);
    return push_outcome(L, self, result, id);
}

static void release(client *self) {
    mosquitto_destroy(self->handle);
    self->handle = NULL;
    mqtt_clear_events(&self->events);
    if (self->epoll >= 0) {
        close(self->epoll);
        self->epoll = -1;
    }
}

/* It sends no DISCONNECT, so the broker publishes the will. */
static int close_client(lua_State *L) {
    release(luaL_checkudata(L, 1, CLIENT));
    return 0;
}

/* Only the blocking connect takes properties. It keeps them before it looks at its host, so a call
 * with none leaves them for the connect that does not block. */
static int set_properties(struct mosquitto *handle, const settings *wanted) {
    mosquitto_property *properties = NULL;
    int result =
        mosquitto_property_add_int32(&properties, MQTT_PROP_SESSION_EXPIRY_INTERVAL, UINT32_MAX);
    result = result ? result
                    : mosquitto_property_add_int32(&properties, MQTT_PROP_MAXIMUM_PACKET_SIZE,
                                                   (uint32_t)wanted->max_packet);
    if (result == MOSQ_ERR_SUCCESS) {
        result = mosquitto_connect_bind_v5(handle, NULL, 0, 0, NULL, properties);
        result = result == MOSQ_ERR_INVAL ? MOSQ_ERR_SUCCESS : result;
    }
    mosquitto_property_free_all(&properties);
    return result;
}

static int configure(client *self, const settings *wanted) {
    struct mosquitto *handle = self->handle;
    mqtt_record_events(handle);
    /* There is no thread. This only stops the library from writing a packet as it queues it. */
    mosquitto_threaded_set(handle, true);
    mosquitto_int_option(handle, MOSQ_OPT_PROTOCOL_VERSION, MQTT_PROTOCOL_V5);
    mosquitto_int_option(handle, MOSQ_OPT_SEND_MAXIMUM, wanted->window);
    mosquitto_int_option(handle, MOSQ_OPT_TCP_NODELAY, true);
    int result = mosquitto_will_set(handle, wanted->will_topic, (int)strlen(wanted->will),
                                    wanted->will, QOS, true);
    result = result ? result : mosquitto_username_pw_set(handle, wanted->user, wanted->password);
    if (result == MOSQ_ERR_SUCCESS && self->trust) {
        self->trust->rejection = X509_V_OK;
        mosquitto_int_option(handle, MOSQ_OPT_SSL_CTX_WITH_DEFAULTS, false);
        result = mosquitto_void_option(handle, MOSQ_OPT_SSL_CTX, self->trust->context);
    }
    return result ? result : set_properties(handle, wanted);
}

/* The manual pairs this connect with the library's own thread, but that only polls and makes the
 * calls that `read` and `write` make. The other connect would block until the broker answers. */
static int start(client *self, const settings *wanted) {
    self->handle = mosquitto_new(wanted->id, false, &self->events);
    int result = self->handle ? configure(self, wanted) : MOSQ_ERR_ERRNO;
    result = result ? result
                    : mosquitto_connect_async(self->handle, wanted->ip, wanted->port,
                                              wanted->keep_alive);
    if (result != MOSQ_ERR_SUCCESS) {
        return result;
    }
    struct epoll_event nothing = {0};
    self->epoll = epoll_create1(EPOLL_CLOEXEC);
    bool failed = self->epoll < 0 ||
                  epoll_ctl(self->epoll, EPOLL_CTL_ADD, mosquitto_socket(self->handle), &nothing);
    return failed ? MOSQ_ERR_ERRNO : MOSQ_ERR_SUCCESS;
}

/* The value stays on the stack. */
static const char *text_field(lua_State *L, const char *name, bool is_needed) {
    int type = lua_getfield(L, 1, name);
    luaL_argcheck(L, type == LUA_TSTRING || (type == LUA_TNIL && !is_needed), 1, name);
    return lua_tostring(L, -1);
}

static int count_field(lua_State *L, const char *name) {
    lua_getfield(L, 1, name);
    lua_Integer count = lua_tointeger(L, -1);
    luaL_argcheck(L, count > 0 && count <= INT_MAX, 1, name);
    lua_pop(L, 1);
    return (int)count;
}

/* connect(settings, trust) starts to connect, and to resume the session of `settings.id`. */
static int connect_client(lua_State *L) {
    static const luaL_Reg methods[] = {
        {"read", read_events},   {"write", write_packets}, {"watch", watch},
        {"fileno", fileno_of},   {"publish", publish},     {"subscribe", subscribe},
        {"close", close_client}, {"__gc", close_client},   {NULL, NULL}};
    luaL_checktype(L, 1, LUA_TTABLE);
    lua_settop(L, 2);
    mqtt_trust *trust = lua_isnil(L, 2) ? NULL : luaL_checkudata(L, 2, MQTT_TRUST);
    settings wanted = {.ip = text_field(L, "ip", true),
                       .id = text_field(L, "id", true),
                       .user = text_field(L, "user", false),
                       .password = text_field(L, "password", false),
                       .will_topic = text_field(L, "will_topic", true),
                       .will = text_field(L, "will", true),
                       .port = count_field(L, "port"),
                       .keep_alive = count_field(L, "keep_alive"),
                       .window = count_field(L, "window"),
                       .max_packet = count_field(L, "max_packet")};
    size_t max_payload = (size_t)count_field(L, "max_payload");
    client *self = m2m_new_object(L, sizeof *self, 1, CLIENT, methods);
    self->epoll = -1;
    self->trust = trust;
    self->events.max_payload = max_payload;
    lua_pushvalue(L, 2);
    lua_setiuservalue(L, -2, 1);
    int result = start(self, &wanted), cause = errno;
    if (result == MOSQ_ERR_SUCCESS) {
        return 1;
    }
    release(self);
    errno = cause;
    return push_failure(L, self, result);
}

/* reason(code) gives the words for one of MQTT 5's reason codes. */
static int reason(lua_State *L) {
    lua_pushstring(L, mosquitto_reason_string((int)m2m_check_range(L, 1, 0, UINT8_MAX)));
    return 1;
}

M2M_EXPORT int luaopen_m2m_fleet_sys_mqtt(lua_State *L) {
    static const luaL_Reg functions[] = {
        {"connect", connect_client}, {"trust", mqtt_new_trust}, {"reason", reason}, {NULL, NULL}};
    int result = mosquitto_lib_init();
    if (result != MOSQ_ERR_SUCCESS) {
        return luaL_error(L, "cannot start libmosquitto: %s", mosquitto_strerror(result));
    }
    luaL_newlib(L, functions);
    lua_pushliteral(L, BAD_PACKET);
    lua_setfield(L, -2, "BAD_PACKET");
    return 1;
}
