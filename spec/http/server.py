"""Python's own HTTP server, on loopback. It prints its port.

Usage: server.py [CERT KEY [CLIENT_CA]]. It answers each request with what it saw, as JSON, except:
/to/STATUS?URL redirects, /loop redirects to itself, /mirror sends the body back, and /gzip/SIZE sends zeros.
As a proxy, it answers a plain request itself, and tunnels CONNECT to that port of loopback.
"""
import gzip
import json
import select
import socket
import ssl
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def reply(self, status, body=b"", **headers):
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name.replace("_", "-"), value)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def seen(self, body):
        is_tls = isinstance(self.connection, ssl.SSLSocket)
        cert = is_tls and self.connection.getpeercert()
        return {
            "method": self.command, "target": self.path, "body": body.decode("latin-1"),
            "headers": {name.lower(): "|".join(self.headers.get_all(name)) for name in self.headers},
            "port": self.client_address[1], "client": cert["subject"][0][0][1] if cert else False,
            "resumed": is_tls and self.connection.session_reused,
        }

    def answer(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        path, _, query = self.path.partition("?")
        if path.startswith("/to/"):
            self.reply(int(path[4:7]), Location=unquote(query))
        elif path == "/loop":
            self.reply(302, Location="loop")
        elif path == "/mirror":
            self.reply(200, body)
        elif path.startswith("/gzip/"):
            self.reply(200, gzip.compress(bytes(int(path[6:]))), Content_Encoding="gzip")
        else:
            self.reply(200, json.dumps(self.seen(body)).encode(), Content_Type="application/json")

    do_GET = do_HEAD = do_POST = do_PUT = do_PATCH = do_DELETE = answer

    def do_CONNECT(self):
        if "Proxy-Authorization" not in self.headers:
            return self.reply(407)
        self.close_connection = True
        with socket.create_connection(("127.0.0.1", int(self.path.rpartition(":")[2]))) as far:
            self.reply(200, X_From_Proxy="yes")
            other = {far: self.connection, self.connection: far}
            while True:
                ready = select.select(list(other), [], [])[0][0]
                data = ready.recv(65536)
                if not data:
                    return
                other[ready].sendall(data)


class Server(ThreadingHTTPServer):
    request_queue_size = 256

    def handle_error(self, *_):
        pass


server = Server(("127.0.0.1", 0), Handler)
if len(sys.argv) > 1:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(sys.argv[1], sys.argv[2])
    if len(sys.argv) > 3:
        context.load_verify_locations(sys.argv[3])
        context.verify_mode = ssl.CERT_REQUIRED
    server.socket = context.wrap_socket(server.socket, server_side=True, do_handshake_on_connect=False)
print(server.server_address[1], flush=True)
server.serve_forever()
