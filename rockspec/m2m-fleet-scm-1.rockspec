rockspec_format = "3.0"
package = "m2m-fleet"
version = "scm-1"

-- `luarocks make` builds the checkout that it is run in, and does not fetch this.
source = { url = "git+file://." }

description = {
  summary = "A durable M3DA server for m2m, with a REST API, a console and an MQTT bridge",
  detailed = [[
Adds the command `m2m fleet`, which keeps what devices send in SQLite, and queues commands and script
updates for them. Devices do not need it.]],
  license = "MIT",
}

supported_platforms = { "linux" }

-- It uses m2m's private modules, so the two versions must be the same.
dependencies = { "lua >= 5.4, < 5.5", "m2m == scm-1" }

external_dependencies = {
  MICROHTTPD = { header = "microhttpd.h", library = "microhttpd" },
  MOSQUITTO = { header = "mosquitto.h", library = "mosquitto" },
  OPENSSL = { header = "openssl/ssl.h", library = "ssl" },
}

build = {
  type = "make",
  build_target = "fleet-modules",
  install_target = "install-fleet-modules",
  variables = {
    BUILD = "build/rock",
    CFLAGS = "$(CFLAGS)",
    CPPFLAGS = "-I$(MICROHTTPD_INCDIR) -I$(MOSQUITTO_INCDIR) -I$(OPENSSL_INCDIR)",
    LUA_CFLAGS = "-I$(LUA_INCDIR)",
    HTTP_LIBS = "-L$(MICROHTTPD_LIBDIR) -lmicrohttpd",
    MQTT_LIBS = "-L$(MOSQUITTO_LIBDIR) -lmosquitto -L$(OPENSSL_LIBDIR) -lssl -lcrypto",
    LUADIR = "$(LUADIR)",
    LIBDIR = "$(LIBDIR)",
  },
}
