# `make` builds into build/, laid out as an installation is, and installs nothing.
# `make fleet` adds the fleet server, which a device does not need.
# The other targets are in make/, and docs/install.md explains the variables.

CFLAGS ?= -O2 -g
PKG_CONFIG ?= pkg-config
LUA ?= lua5.4
OBJCOPY ?= $(shell $(CC) -print-prog-name=objcopy)
LUA_PACKAGE ?= $(shell for name in lua5.4 lua-5.4 lua54 lua; do \
	$(PKG_CONFIG) --exists $$name 2>/dev/null && echo $$name && break; done)
LUA_CFLAGS ?= $(if $(LUA_PACKAGE),$(shell $(PKG_CONFIG) --cflags $(LUA_PACKAGE)))
LUA_LIBS ?= $(if $(LUA_PACKAGE),$(shell $(PKG_CONFIG) --libs $(LUA_PACKAGE)),-llua)
SQLITE_LIBS ?= -lsqlite3
CRYPTO_LIBS ?= -lmbedcrypto
HTTP_LIBS ?= -lmicrohttpd
MQTT_LIBS ?= -lmosquitto -lssl -lcrypto
BUILD ?= build

PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
LUADIR ?= $(PREFIX)/share/lua/5.4
# LIBDIR is for Lua's C modules, as in LuaRocks. LIBRARYDIR is for libm2m.
LIBDIR ?= $(PREFIX)/lib/lua/5.4
LIBRARYDIR ?= $(PREFIX)/lib
INCLUDEDIR ?= $(PREFIX)/include
DATADIR ?= $(PREFIX)/share
MANDIR ?= $(DATADIR)/man
UNITDIR ?= $(PREFIX)/lib/systemd/system
# What starts the installed command. LUA is the one that runs on the machine that builds.
INTERPRETER ?= /usr/bin/env lua5.4

WARNINGS = -Wall -Wextra -Wconversion -Wshadow
# With 32-bit offsets, a database of more than 2 GiB could not be opened to be locked.
ALL_CFLAGS = -std=c11 -fPIC -fvisibility=hidden -fno-plt -D_FILE_OFFSET_BITS=64 -iquote csrc \
	$(LUA_CFLAGS) $(WARNINGS) $(CPPFLAGS) $(CFLAGS)

objects = $(patsubst csrc/%.c,$(BUILD)/obj/%.o,$(wildcard $(1)))
# JSON is a module of its own, so that a script without it does not load it.
CORE = $(filter-out csrc/core/json/%,$(wildcard csrc/core/*/*.c))
MODULES = $(BUILD)/lib/lua/5.4
NATIVE = m2m/core.so m2m/sys/posix.so m2m/sys/sqlite.so m2m/sys/json.so m2m/sys/crypto.so \
	m2m/sys/guard.so m2m/sys/curl.so
FLEET_NATIVE = m2m/fleet/sys/http.so m2m/fleet/sys/mqtt.so
VERSION = $(shell sed -n 's/.*version = "\([0-9.]*\)".*/\1/p' lua/m2m/init.lua)

.PHONY: all modules fleet fleet-modules clean
.DELETE_ON_ERROR:

# It makes all that `make install` copies, so that root leaves no file of its own in build/.
all: modules library staged-library manual

# Versions are checked first, so that a wrong one stops the build before it has begun.
modules: $(patsubst %,$(BUILD)/found/%.version,lua mbedtls sqlite) \
		$(addprefix $(MODULES)/,$(NATIVE)) $(BUILD)/bin/m2m
	@mkdir -p $(BUILD)/share/lua/5.4
	@ln -sfnr lua/m2m $(BUILD)/share/lua/5.4/m2m

fleet:
	@tools/packages build fleet
	@$(MAKE) -s $(BUILD)/found/fleet-sqlite.version modules fleet-modules

fleet-modules: $(addprefix $(MODULES)/,$(FLEET_NATIVE))

$(BUILD)/obj/%.o: csrc/%.c
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) -MMD -MP -c $< -o $@

$(MODULES)/m2m/core.so: $(call objects,$(CORE) csrc/bind/*.c)
$(MODULES)/m2m/sys/posix.so: $(call objects,csrc/sys/posix/*.c)
$(MODULES)/m2m/sys/sqlite.so: $(call objects,csrc/sys/sqlite.c)
$(MODULES)/m2m/sys/sqlite.so: LIBS = $(SQLITE_LIBS)
$(MODULES)/m2m/sys/json.so: $(call objects,csrc/sys/json/*.c csrc/core/json/*.c \
	csrc/core/shared/number_*.c csrc/core/shared/bignum.c)
$(MODULES)/m2m/sys/crypto.so: $(call objects,csrc/sys/crypto.c)
$(MODULES)/m2m/sys/crypto.so: LIBS = $(CRYPTO_LIBS)
$(MODULES)/m2m/sys/guard.so: $(call objects,csrc/sys/guard/*.c)
$(MODULES)/m2m/sys/guard.so: LIBS = -lrt
$(MODULES)/m2m/sys/curl.so: $(call objects,csrc/sys/curl/*.c csrc/core/shared/buffer.c)
$(MODULES)/m2m/sys/curl.so: LIBS = -ldl -pthread
$(MODULES)/m2m/fleet/sys/http.so: $(call objects,csrc/fleet/http/*.c)
$(MODULES)/m2m/fleet/sys/http.so: LIBS = $(HTTP_LIBS)
$(MODULES)/m2m/fleet/sys/mqtt.so: $(call objects,csrc/fleet/mqtt/*.c)
$(MODULES)/m2m/fleet/sys/mqtt.so: LIBS = $(MQTT_LIBS)

$(MODULES)/%.so:
	@mkdir -p $(@D)
	$(CC) -shared $(CFLAGS) $(LDFLAGS) $^ $(LIBS) -o $@

$(BUILD)/bin/m2m: bin/m2m
	install -D -m 755 $< $@

clean:
	rm -rf $(BUILD)

include make/headers.mk make/library.mk make/install.mk make/types.mk make/packages.mk make/releases.mk
include make/checks.mk
-include fuzz/fuzz.mk
-include $(wildcard $(BUILD)/obj/*/*.d $(BUILD)/obj/*/*/*.d)
