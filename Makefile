# `make` builds into build/, laid out as an installation is, and installs nothing.
# `make fleet` adds the fleet server, which a device does not need.
# `make demo`, `make test`, `make lint` and `make bench` first install the packages that they lack.

CFLAGS ?= -O2 -g
PKG_CONFIG ?= pkg-config
LUA ?= lua5.4
OBJCOPY ?= objcopy
LUA_PACKAGE ?= $(shell for name in lua5.4 lua-5.4 lua54 lua; do \
	$(PKG_CONFIG) --exists $$name 2>/dev/null && echo $$name && break; done)
LUA_CFLAGS ?= $(shell $(PKG_CONFIG) --cflags $(LUA_PACKAGE))
LUA_LIBS ?= $(shell $(PKG_CONFIG) --libs $(LUA_PACKAGE))
SQLITE_LIBS ?= -lsqlite3
JSON_LIBS ?= -ljson-c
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
UNITDIR ?= $(PREFIX)/lib/systemd/system

WARNINGS = -Wall -Wextra -Wconversion -Wshadow
ALL_CFLAGS = -std=c11 -fPIC -fvisibility=hidden -fno-plt -iquote csrc $(LUA_CFLAGS) \
	$(WARNINGS) $(CPPFLAGS) $(CFLAGS)

objects = $(patsubst csrc/%.c,$(BUILD)/obj/%.o,$(wildcard $(1)))
MODULES = $(BUILD)/lib/lua/5.4
NATIVE = m2m/core.so m2m/sys/posix.so m2m/sys/sqlite.so m2m/sys/json.so m2m/sys/crypto.so \
	m2m/sys/guard.so
FLEET_NATIVE = m2m/fleet/sys/http.so m2m/fleet/sys/mqtt.so
C_FILES = $(shell find csrc bench examples spec -name '*.[ch]')
IN_PLACE = M2M_BUILD='$(abspath $(BUILD))' \
	LUA_PATH_5_4='$(CURDIR)/lua/?.lua;$(CURDIR)/lua/?/init.lua;$(CURDIR)/?.lua;;' \
	LUA_CPATH_5_4='$(abspath $(MODULES))/?.so;;'

VERSION = $(shell sed -n 's/.*version = "\([0-9.]*\)".*/\1/p' lua/m2m/init.lua)
SONAME = libm2m.so.0
LIBRARY_FILES = libm2m.a $(SONAME) libm2m.so pkgconfig/m2m.pc
BUILT_IN = $(sort $(shell find lua/m2m -name '*.lua' ! -path 'lua/m2m/cli/*' ! -path 'lua/m2m/fleet/*'))
HOSTS = $(patsubst %.c,$(BUILD)/%,$(wildcard spec/host/*.c examples/embed/*.c))

.PHONY: all modules library fleet fleet-modules demo test sanitize lint bench install \
	install-modules install-library install-fleet clean always
.DELETE_ON_ERROR:

all: modules library

modules: $(addprefix $(MODULES)/,$(NATIVE)) $(BUILD)/bin/m2m
	@mkdir -p $(BUILD)/share/lua/5.4
	@ln -sfnr lua/m2m $(BUILD)/share/lua/5.4/m2m

fleet:
	@tools/packages build fleet
	@$(MAKE) -s modules fleet-modules

fleet-modules: $(addprefix $(MODULES)/,$(FLEET_NATIVE))

$(BUILD)/obj/%.o: csrc/%.c
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) -MMD -MP -c $< -o $@

$(MODULES)/m2m/core.so: $(call objects,csrc/core/*.c csrc/bind/*.c)
$(MODULES)/m2m/sys/posix.so: $(call objects,csrc/sys/posix/*.c)
$(MODULES)/m2m/sys/sqlite.so: $(call objects,csrc/sys/sqlite.c)
$(MODULES)/m2m/sys/sqlite.so: LIBS = $(SQLITE_LIBS)
$(MODULES)/m2m/sys/json.so: $(call objects,csrc/sys/json.c)
$(MODULES)/m2m/sys/json.so: LIBS = $(JSON_LIBS)
$(MODULES)/m2m/sys/crypto.so: $(call objects,csrc/sys/crypto.c)
$(MODULES)/m2m/sys/crypto.so: LIBS = $(CRYPTO_LIBS)
$(MODULES)/m2m/sys/guard.so: $(call objects,csrc/sys/guard/*.c)
$(MODULES)/m2m/sys/guard.so: LIBS = -lrt
$(MODULES)/m2m/fleet/sys/http.so: $(call objects,csrc/fleet/http/*.c)
$(MODULES)/m2m/fleet/sys/http.so: LIBS = $(HTTP_LIBS)
$(MODULES)/m2m/fleet/sys/mqtt.so: $(call objects,csrc/fleet/mqtt/*.c)
$(MODULES)/m2m/fleet/sys/mqtt.so: LIBS = $(MQTT_LIBS)

$(MODULES)/%.so:
	@mkdir -p $(@D)
	$(CC) -shared $(CFLAGS) $(LDFLAGS) $^ $(LIBS) -o $@

$(BUILD)/bin/m2m: bin/m2m
	install -D -m 755 $< $@

# libm2m loads the modules that need SQLite, Mbed TLS or json-c on first use, so it has to know where
# they are. It is linked twice: in lib/ to run in place, and in staged/ to be installed.
library: $(addprefix $(BUILD)/lib/,$(LIBRARY_FILES)) $(BUILD)/include/m2m.h

$(BUILD)/lib/%: AT_PREFIX = $(abspath $(BUILD))
$(BUILD)/lib/%: AT_MODULES = $(abspath $(MODULES))
$(BUILD)/lib/%: AT_LIBRARY = $(AT_PREFIX)/lib
$(BUILD)/lib/%: AT_INCLUDE = $(AT_PREFIX)/include
$(BUILD)/staged/%: AT_PREFIX = $(PREFIX)
$(BUILD)/staged/%: AT_MODULES = $(LIBDIR)
$(BUILD)/staged/%: AT_LIBRARY = $(LIBRARYDIR)
$(BUILD)/staged/%: AT_INCLUDE = $(INCLUDEDIR)
linked = $(BUILD)/lib/$(1) $(BUILD)/staged/$(1)

# Keeps its input as the target, which stays as old as it is if nothing has changed.
if_changed = { mkdir -p $(@D) && cat >$@.new && { cmp -s $@.new $@ && rm $@.new || mv $@.new $@; }; }

$(BUILD)/obj/built-in.list: always
	@echo $(BUILT_IN) | $(if_changed)

$(BUILD)/obj/built-in.c: $(BUILD)/obj/built-in.list $(BUILT_IN) tools/embed.lua
	@$(LUA) tools/embed.lua $(BUILT_IN) >$@

$(call linked,obj/place.c): always
	@echo 'const char m2m_module_folder[] = "$(AT_MODULES)";' | $(if_changed)

$(BUILD)/obj/built-in.o $(call linked,obj/place.o): %.o: %.c csrc/host/host.h
	$(CC) $(ALL_CFLAGS) -c $< -o $@

# One object in which only the API is global, so that no other name can clash with a host's.
$(call linked,obj/m2m.o): %/m2m.o: %/place.o $(BUILD)/obj/built-in.o \
		$(call objects,csrc/host/*.c csrc/core/*.c csrc/bind/*.c csrc/sys/posix/*.c)
	$(CC) -r -nostdlib $^ -o $@
	$(OBJCOPY) --localize-hidden --wildcard --localize-symbol='luaopen_*' $@

$(call linked,libm2m.a): %/libm2m.a: %/obj/m2m.o
	$(AR) rcs $@ $<

$(call linked,$(SONAME)): %/$(SONAME): %/obj/m2m.o
	$(CC) -shared -Wl,-soname,$(SONAME) $(CFLAGS) $(LDFLAGS) $< $(LUA_LIBS) -ldl -pthread -o $@

$(call linked,libm2m.so): %/libm2m.so: %/$(SONAME)
	ln -sf $(SONAME) $@

$(call linked,pkgconfig/m2m.pc): csrc/host/m2m.pc.in always
	@sed -e '/^#/d; s|@PREFIX@|$(AT_PREFIX)|; s|@LIBRARYDIR@|$(AT_LIBRARY)|' \
		-e 's|@INCLUDEDIR@|$(AT_INCLUDE)|; s|@VERSION@|$(VERSION)|; s|@LUA_PACKAGE@|$(LUA_PACKAGE)|' \
		$< | $(if_changed)

$(BUILD)/include/m2m.h: csrc/host/m2m.h
	install -D -m 644 $< $@

$(HOSTS): $(BUILD)/%: %.c $(wildcard spec/host/*.h) $(BUILD)/include/m2m.h $(BUILD)/lib/libm2m.so
	@mkdir -p $(@D)
	$(CC) -std=c11 -I$(BUILD)/include $(LUA_CFLAGS) $(WARNINGS) $(CFLAGS) $(LDFLAGS) $< \
		-L$(BUILD)/lib -Wl,-rpath,'$(abspath $(BUILD))/lib' -lm2m $(LUA_LIBS) -pthread -o $@

$(BUILD)/bench/%: bench/%.c
	@mkdir -p $(@D)
	$(CC) -std=c11 -iquote csrc $(WARNINGS) $(CFLAGS) $(LDFLAGS) $< -o $@

$(BUILD)/examples/fan: examples/bus/fan.c $(addprefix csrc/core/,mmp.c bignum.c number_format.c number_parse.c)
	@mkdir -p $(@D)
	$(CC) -std=c11 -iquote csrc $(WARNINGS) $(CFLAGS) $(LDFLAGS) $^ -o $@

demo:
	@tools/packages build
	@$(MAKE) -s modules
	@$(BUILD)/bin/m2m demo

test:
	@tools/packages build fleet test
	@$(MAKE) -s all fleet-modules $(BUILD)/examples/fan $(HOSTS)
	@$(IN_PLACE) $(TEST_ENV) $(LUA) spec/run.lua $(ONLY)

# The interpreter is not built with the sanitizers, so their runtime has to be loaded before it.
sanitize:
	@$(MAKE) -s test BUILD=$(BUILD)/sanitize \
		CFLAGS='-O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all' \
		TEST_ENV="M2M_SANITIZED=1 LD_PRELOAD=$$($(CC) -print-file-name=libasan.so)"

lint:
	@tools/packages build fleet lint
	@$(MAKE) -s all fleet-modules $(patsubst %.c,$(BUILD)/lint/%,$(wildcard bench/*.c)) \
		$(BUILD)/lint/examples/fan $(HOSTS:$(BUILD)/%=$(BUILD)/lint/%) \
		BUILD=$(BUILD)/lint CFLAGS='-O2 -Werror'
	luacheck --quiet .
	tsc -p lua/m2m/fleet/console
	clang-format --dry-run --Werror $(C_FILES)
	printf '%s\n' $(filter %.c,$(C_FILES)) | xargs -P 2 -n 8 sh -c \
		'clang-tidy --quiet "$$@" -- -std=c11 -iquote csrc -Icsrc/host $(LUA_CFLAGS)' sh

bench:
	@tools/packages build bench
	@$(MAKE) -s all $(patsubst %.c,$(BUILD)/%,$(wildcard bench/*.c))
	@ulimit -n "$$(ulimit -H -n)"; $(IN_PLACE) $(LUA) bench/run.lua $(ONLY)

install: install-modules install-library
	install -D -m 755 bin/m2m '$(DESTDIR)$(BINDIR)/m2m'
	install -d '$(DESTDIR)$(UNITDIR)'
	sed 's|@BINDIR@|$(BINDIR)|' packaging/m2m@.service >'$(DESTDIR)$(UNITDIR)/m2m@.service'

install-library: $(addprefix $(BUILD)/staged/,$(LIBRARY_FILES))
	install -D -m 644 csrc/host/m2m.h '$(DESTDIR)$(INCLUDEDIR)/m2m.h'
	install -D -m 644 $(BUILD)/staged/pkgconfig/m2m.pc '$(DESTDIR)$(LIBRARYDIR)/pkgconfig/m2m.pc'
	install -m 644 $(BUILD)/staged/libm2m.a '$(DESTDIR)$(LIBRARYDIR)'
	install -m 755 $(BUILD)/staged/$(SONAME) '$(DESTDIR)$(LIBRARYDIR)'
	ln -sf $(SONAME) '$(DESTDIR)$(LIBRARYDIR)/libm2m.so'

install-modules: modules
	for file in $(NATIVE); do \
		install -D -m 755 $(MODULES)/$$file '$(DESTDIR)$(LIBDIR)'/$$file || exit; done
	cd lua && for file in $$(find m2m -name '*.lua' ! -path 'm2m/fleet/*'); do \
		install -D -m 644 $$file '$(DESTDIR)$(LUADIR)'/$$file || exit; done

install-fleet: fleet-modules
	for file in $(FLEET_NATIVE); do \
		install -D -m 755 $(MODULES)/$$file '$(DESTDIR)$(LIBDIR)'/$$file || exit; done
	cd lua && for file in $$(find m2m/fleet -type f); do \
		install -D -m 644 $$file '$(DESTDIR)$(LUADIR)'/$$file || exit; done

clean:
	rm -rf $(BUILD)

-include fuzz/fuzz.mk
-include $(wildcard $(BUILD)/obj/*/*.d $(BUILD)/obj/*/*/*.d)
