/* Keeps what libmosquitto's callbacks are told, until the library has returned and Lua asks. */
#include <stdlib.h>

#include "fleet/mqtt/mqtt.h"

struct mqtt_event {
    mqtt_event *next;
    const char *type;
    int id;
    int reason;
    uint32_t max_packet; /* of "connected"; 0 if the broker names none */
    bool resumed;        /* of "connected" */
    bool retained;       /* of "message" */
    size_t topic_size, payload_size;
    char bytes[]; /* a message's topic, then its payload */
};

static mqtt_event *add(mqtt_events *events, const char *type, int id, int reason, size_t bytes) {
    mqtt_event *event = calloc(1, sizeof *event + bytes);
    if (!event) {
        events->incomplete = true;
        return NULL;
    }
    event->type = type;
    event->id = id;
    event->reason = reason;
    *(events->first ? &events->last->next : &events->first) = event;
    events->last = event;
    events->added++;
    return event;
}

static void on_connect(struct mosquitto *handle, void *events, int reason, int flags,
                       const mosquitto_property *properties) {
    (void)handle;
    mqtt_event *event = add(events, "connected", 0, reason, 0);
    if (event) {
        event->resumed = flags & 1;
        mosquitto_property_read_int32(properties, MQTT_PROP_MAXIMUM_PACKET_SIZE, &event->max_packet,
                                      false);
    }
}

/* Lower numbers are the library's own errors, which its calls also return. */
static void on_disconnect(struct mosquitto *handle, void *events, int reason) {
    (void)handle;
    if (reason >= MQTT_RC_UNSPECIFIED) {
        add(events, "dismissed", 0, reason, 0);
    }
}

static void on_publish(struct mosquitto *handle, void *events, int id, int reason,
                       const mosquitto_property *properties) {
    (void)handle;
    (void)properties;
    add(events, "published", id, reason, 0);
}

static void on_subscribe(struct mosquitto *handle, void *events, int id, int count,
                         const int *reasons) {
    (void)handle;
    add(events, "subscribed", id, count > 0 ? reasons[0] : MQTT_RC_UNSPECIFIED, 0);
}

static void on_message(struct mosquitto *handle, void *events,
                       const struct mosquitto_message *message) {
    (void)handle;
    size_t topic_size = strlen(message->topic), most = ((mqtt_events *)events)->max_payload;
    size_t payload_size = (size_t)message->payloadlen < most ? (size_t)message->payloadlen : most;
    mqtt_event *event = add(events, "message", message->mid, 0, topic_size + payload_size);
    if (!event) {
        return;
    }
    event->retained = message->retain;
    event->topic_size = topic_size;
    event->payload_size = payload_size;
    memcpy(event->bytes, message->topic, topic_size);
    if (payload_size) {
        memcpy(event->bytes + topic_size, message->payload, payload_size);
    }
}

void mqtt_record_events(struct mosquitto *handle) {
    mosquitto_connect_v5_callback_set(handle, on_connect);
    mosquitto_disconnect_callback_set(handle, on_disconnect);
    mosquitto_publish_v5_callback_set(handle, on_publish);
    mosquitto_subscribe_callback_set(handle, on_subscribe);
    mosquitto_message_callback_set(handle, on_message);
}

static void push_event(lua_State *L, const mqtt_event *event) {
    lua_createtable(L, 0, 8);
    lua_pushstring(L, event->type);
    lua_setfield(L, -2, "type");
    lua_pushinteger(L, event->id);
    lua_setfield(L, -2, "id");
    lua_pushinteger(L, event->reason);
    lua_setfield(L, -2, "reason");
    lua_pushboolean(L, event->resumed);
    lua_setfield(L, -2, "resumed");
    if (event->max_packet) {
        lua_pushinteger(L, event->max_packet);
        lua_setfield(L, -2, "max_packet");
    }
    if (event->topic_size) {
        lua_pushlstring(L, event->bytes, event->topic_size);
        lua_setfield(L, -2, "topic");
        lua_pushlstring(L, event->bytes + event->topic_size, event->payload_size);
        lua_setfield(L, -2, "payload");
        lua_pushboolean(L, event->retained);
        lua_setfield(L, -2, "retained");
    }
}

void mqtt_push_events(lua_State *L, mqtt_events *events) {
    lua_Integer count = 0;
    lua_newtable(L);
    for (const mqtt_event *event = events->first; event; event = event->next) {
        push_event(L, event);
        lua_rawseti(L, -2, ++count);
    }
    mqtt_clear_events(events);
}

void mqtt_clear_events(mqtt_events *events) {
    while (events->first) {
        mqtt_event *event = events->first;
        events->first = event->next;
        free(event);
    }
}
