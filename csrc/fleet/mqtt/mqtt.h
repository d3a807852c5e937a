/* What the files of the private Lua module m2m.fleet.sys.mqtt share. */
#ifndef M2M_MQTT_H
#define M2M_MQTT_H

#include <mosquitto.h>
#include <mqtt_protocol.h>
#include <openssl/ssl.h>

#include "bind/support.h"

#define MQTT_TRUST "m2m.mqtt.trust"

/* Whom TLS accepts as the broker. It serves one connection at a time. */
typedef struct {
    SSL_CTX *context;
    int rejection; /* why the last certificate was not accepted, as an X509_V_ERR */
    char name[];   /* for SNI; empty if the host is an IP address */
} mqtt_trust;

typedef struct mqtt_event mqtt_event;

/* What the library's callbacks were told. They never touch Lua, so no error unwinds through it. */
typedef struct {
    mqtt_event *first, *last;
    size_t added;
    size_t max_payload; /* of a larger message, only this much is kept */
    bool incomplete;    /* memory ran out, and an event was lost */
} mqtt_events;

/* trust(host, ca_file) gives a mqtt_trust. With no file, it trusts what the system does. */
int mqtt_new_trust(lua_State *L);

/* Has a client record its events. Its user data must be a mqtt_events. */
void mqtt_record_events(struct mosquitto *handle);

/* Pushes a list of the events so far, each a table, and forgets them. */
void mqtt_push_events(lua_State *L, mqtt_events *events);

void mqtt_clear_events(mqtt_events *events);

#endif
