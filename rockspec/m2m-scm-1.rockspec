rockspec_format = "3.0"
package = "m2m"
version = "scm-1"

-- `luarocks make` builds the checkout that it is run in, and does not fetch this.
source = { url = "git+file://." }

description = {
  summary = "A device agent for MarathonTP, M3DA and MMP",
  detailed = [[
Declare a device's variables once, in a tree. m2m serves it over MarathonTP, reports it over M3DA
without losing a reading, and shares it on an MMP bus. It has the other end of each protocol too.]],
  license = "MIT",
}

supported_platforms = { "linux" }

dependencies = { "lua >= 5.4, < 5.5", "luv >= 1.44", "lpeg >= 1.0", "argparse >= 0.7" }

external_dependencies = {
  SQLITE = { header = "sqlite3.h", library = "sqlite3" },
  MBEDTLS = { header = "mbedtls/md.h", library = "mbedcrypto" },
}

build = {
  type = "make",
  build_target = "modules",
  install_target = "install-modules install-types",
  variables = {
    BUILD = "build/rock",
    CFLAGS = "$(CFLAGS)",
    CPPFLAGS = "-I$(SQLITE_INCDIR) -I$(MBEDTLS_INCDIR)",
    LUA_CFLAGS = "-I$(LUA_INCDIR)",
    SQLITE_LIBS = "-L$(SQLITE_LIBDIR) -lsqlite3",
    CRYPTO_LIBS = "-L$(MBEDTLS_LIBDIR) -lmbedcrypto",
    LUADIR = "$(LUADIR)",
    LIBDIR = "$(LIBDIR)",
    TYPESDIR = "$(PREFIX)/types",
  },
  install = { bin = { m2m = "bin/m2m" } },
}
