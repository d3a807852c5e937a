/* An HTTP server on libmicrohttpd, with no thread and no listening socket of its own.
 *
 * The library's callbacks never enter Lua. They note what happened and suspend the connection, and
 * Lua collects the notes once MHD_run has returned. So no Lua error can unwind through it. */
#ifndef M2M_HTTP_H
#define M2M_HTTP_H

#include <stdbool.h>
#include <stdint.h>

#include <microhttpd.h>

/* What Lua has yet to hear of a connection, in the order in which it is told. */
typedef enum {
    HTTP_DONE = 1,    /* the request before is over */
    HTTP_HEAD = 2,    /* a request's headers have come */
    HTTP_BODY = 4,    /* its body has come, or a piece of it */
    HTTP_DRAINED = 8, /* a streamed response wants more */
    HTTP_CLOSED = 16,
} http_event;

typedef enum {
    HTTP_IDLE,
    HTTP_BODILESS,  /* Lua hears of it once the library calls it complete */
    HTTP_ASKING,    /* suspended, until Lua responds or asks for the body */
    HTTP_RESUMING,  /* the library is about to repeat the call that suspended it */
    HTTP_RECEIVING, /* the body is coming */
    HTTP_RESPONDING,
} http_stage;

/* Bytes on their way in or out. */
typedef struct {
    char *bytes;
    size_t size, capacity, taken;
} http_bytes;

typedef struct {
    http_stage stage;
    const char *method;        /* the library's */
    char *target;              /* as it was sent, with no escape undone */
    bool has_body;             /* that is yet to be received */
    size_t body_limit, excess; /* the limit is on what is yet to come */
    size_t piece_size;         /* at which Lua is given what has come; 0 for never */
    http_bytes body, output;
    struct MHD_Response *response; /* until it is queued */
    unsigned status;
    bool streaming, finished;
} http_request;

typedef struct http_peer {
    struct http_peer *next;
    int64_t id;
    struct MHD_Connection *connection; /* NULL once closed */
    int socket;
    unsigned events;
    bool suspended, dropped;
    bool has_spoken; /* a request has begun, so any TLS handshake is over */
    bool stirred;    /* a callback has run for it since the last look */
    http_request request;
} http_peer;

typedef struct {
    struct MHD_Daemon *daemon;
    int poller; /* an epoll of the library's own, and of the sockets that are watched */
    http_peer *peers;
    int64_t last_id;
    bool secure;
    unsigned quiet_runs; /* in a row, with no event on a socket and no callback */
    char complaint[200]; /* the library's first */
} http_server;

/* The certificate and key are PEM, or both NULL. On failure, `complaint` has the cause. */
bool http_start(http_server *server, size_t header_memory, const char *certificate,
                const char *key);
/* Closes every connection. It may be called twice. */
void http_stop(http_server *server);
/* Serves a duplicate of a connected socket. NULL on failure. Either way, http_run must follow. */
http_peer *http_adopt(http_server *server, int socket);
/* Does what can be done without waiting, and tells whether more can. */
bool http_run(http_server *server);
/* NULL unless that connection is open. */
http_peer *http_find(const http_server *server, int64_t id);
/* Drops the connection once the client hangs up, which the library misses while it is suspended. */
void http_watch(const http_server *server, http_peer *peer);

/* The library's callbacks for a request. */
void *http_on_target(void *unused, const char *target, struct MHD_Connection *connection);
enum MHD_Result http_on_request(void *unused, struct MHD_Connection *connection, const char *url,
                                const char *method, const char *version, const char *upload,
                                size_t *upload_size, void **context);
void http_on_completed(void *unused, struct MHD_Connection *connection, void **context,
                       enum MHD_RequestTerminationCode reason);

/* Lets the body come, and keeps it unless it has more than `limit` bytes. With a `piece_size`, the
 * connection is suspended whenever that much is kept, until Lua has taken it. */
void http_receive(http_peer *peer, size_t limit, size_t piece_size);
/* Makes the response, to which headers can then be added. With no body, it is streamed. */
bool http_respond(http_peer *peer, unsigned status, const char *body, size_t size);
/* Adds to a streamed response. */
bool http_write(http_peer *peer, const char *bytes, size_t size);
void http_resume(http_peer *peer);
/* Closes the connection at the next run, in whatever state it is. */
void http_drop(http_peer *peer);
/* Frees all that a request holds. */
void http_clear(http_request *request);

#endif
