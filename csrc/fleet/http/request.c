/* One request on a connection: its body coming in, and its response going out. */
#define _POSIX_C_SOURCE 200809L /* NOLINT */

#include <stdlib.h>
#include <string.h>

#include "http.h"

enum {
    BLOCK_SIZE = 32 << 10,
    /* No response can be queued halfway through a body, so one that goes on is cut off. */
    MAX_EXCESS = 8 << 20,
    /* Version 0.9.75 never answers a request whose parameters use up its memory. */
    MAX_PARAMETERS = 100,
};

static bool append(http_bytes *to, const char *bytes, size_t size) {
    if (size > to->capacity - to->size) {
        size_t capacity = to->size + (size > to->size ? size : to->size);
        char *grown = realloc(to->bytes, capacity);
        if (!grown) {
            return false;
        }
        to->bytes = grown;
        to->capacity = capacity;
    }
    if (size) {
        memcpy(to->bytes + to->size, bytes, size);
    }
    to->size += size;
    return true;
}

void http_clear(http_request *request) {
    if (request->response) {
        MHD_destroy_response(request->response);
    }
    free(request->target);
    free(request->body.bytes);
    free(request->output.bytes);
    *request = (http_request){0};
}

/* Suspends the connection until Lua has dealt with the event. */
static void hand_over(http_peer *peer, http_event event) {
    peer->events |= event;
    peer->suspended = true;
    MHD_suspend_connection(peer->connection);
}

void http_resume(http_peer *peer) {
    if (peer->suspended) {
        peer->suspended = false;
        MHD_resume_connection(peer->connection);
    }
}

void http_drop(http_peer *peer) {
    peer->dropped = true;
    shutdown(peer->socket, SHUT_RDWR);
    http_resume(peer);
}

static size_t count_parameters(const char *target) {
    size_t count = 0;
    for (const char *at = strchr(target, '?'); at; at = strchr(at + 1, '&')) {
        count++;
    }
    return count;
}

void *http_on_target(void *unused, const char *target, struct MHD_Connection *connection) {
    (void)unused;
    http_peer *peer =
        MHD_get_connection_info(connection, MHD_CONNECTION_INFO_SOCKET_CONTEXT)->socket_context;
    peer->has_spoken = peer->stirred = true;
    http_clear(&peer->request);
    peer->request.target = strdup(target ? target : "");
    if (!peer->request.target || count_parameters(peer->request.target) > MAX_PARAMETERS) {
        http_drop(peer);
    }
    return peer;
}

static bool announces_body(struct MHD_Connection *connection) {
    const char *length = MHD_lookup_connection_value(connection, MHD_HEADER_KIND, "Content-Length");
    return (length && length[strspn(length, "0")]) ||
           MHD_lookup_connection_value(connection, MHD_HEADER_KIND, "Transfer-Encoding");
}

static enum MHD_Result take_upload(http_peer *peer, const char *upload, size_t *size) {
    http_request *request = &peer->request;
    size_t count = *size;
    *size = 0;
    if (request->excess || count > request->body_limit) {
        request->excess += count;
        return request->excess <= MAX_EXCESS ? MHD_YES : MHD_NO;
    }
    if (!append(&request->body, upload, count)) {
        return MHD_NO;
    }
    request->body_limit -= count;
    /* The library may pass on more chunks that it has read, after the connection is suspended. */
    if (request->piece_size && request->body.size >= request->piece_size && !peer->suspended) {
        hand_over(peer, HTTP_BODY);
    }
    return MHD_YES;
}

static enum MHD_Result ask(http_peer *peer, http_event event) {
    peer->request.stage = HTTP_ASKING;
    hand_over(peer, event);
    return MHD_YES;
}

static enum MHD_Result queue_response(http_peer *peer) {
    struct MHD_Response *response = peer->request.response;
    if (!response) {
        return MHD_NO;
    }
    peer->request.response = NULL;
    enum MHD_Result queued = MHD_queue_response(peer->connection, peer->request.status, response);
    MHD_destroy_response(response);
    return queued;
}

enum MHD_Result http_on_request(void *unused, struct MHD_Connection *connection, const char *url,
                                const char *method, const char *version, const char *upload,
                                size_t *upload_size, void **context) {
    (void)unused, (void)url, (void)version;
    http_peer *peer = *context;
    http_request *request = &peer->request;
    peer->stirred = true;
    if (peer->dropped) {
        return MHD_NO;
    }
    switch (request->stage) {
    case HTTP_IDLE:
        request->method = method;
        request->has_body = announces_body(connection);
        /* A response to this first call would cost the client its connection. */
        request->stage = HTTP_BODILESS;
        return request->has_body ? ask(peer, HTTP_HEAD) : MHD_YES;
    case HTTP_BODILESS:
        return ask(peer, HTTP_HEAD);
    case HTTP_RESUMING:
        request->stage = HTTP_RECEIVING;
        return take_upload(peer, upload, upload_size);
    case HTTP_RECEIVING:
        return *upload_size ? take_upload(peer, upload, upload_size) : ask(peer, HTTP_BODY);
    default:
        return queue_response(peer);
    }
}

void http_on_completed(void *unused, struct MHD_Connection *connection, void **context,
                       enum MHD_RequestTerminationCode reason) {
    (void)unused, (void)connection, (void)reason;
    http_peer *peer = *context;
    if (peer) {
        http_clear(&peer->request);
        peer->events = HTTP_DONE;
        peer->stirred = true;
    }
}

void http_receive(http_peer *peer, size_t limit, size_t piece_size) {
    peer->request.has_body = false;
    peer->request.body_limit = limit;
    peer->request.piece_size = piece_size;
    peer->request.stage = HTTP_RESUMING;
    http_resume(peer);
}

static ssize_t read_output(void *context, uint64_t position, char *buffer, size_t room) {
    (void)position;
    http_peer *peer = context;
    http_bytes *output = &peer->request.output;
    size_t size = output->size - output->taken;
    peer->stirred = true;
    if (peer->dropped) {
        return MHD_CONTENT_READER_END_WITH_ERROR;
    }
    if (size == 0 && peer->request.finished) {
        return MHD_CONTENT_READER_END_OF_STREAM;
    }
    if (size == 0) {
        output->size = output->taken = 0;
        hand_over(peer, HTTP_DRAINED);
        return 0;
    }
    size = size < room ? size : room;
    memcpy(buffer, output->bytes + output->taken, size);
    output->taken += size;
    return (ssize_t)size;
}

bool http_respond(http_peer *peer, unsigned status, const char *body, size_t size) {
    http_request *request = &peer->request;
    request->stage = HTTP_RESPONDING;
    request->status = status;
    request->streaming = !body;
    request->finished = body != NULL;
    /* A whole body goes through the callback too, so that its progress shows. */
    request->response = MHD_create_response_from_callback(body ? size : MHD_SIZE_UNKNOWN,
                                                          BLOCK_SIZE, read_output, peer, NULL);
    return http_write(peer, body, body ? size : 0) && request->response;
}

bool http_write(http_peer *peer, const char *bytes, size_t size) {
    http_resume(peer);
    return append(&peer->request.output, bytes, size);
}
