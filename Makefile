# `make` builds into build/, laid out as an installation is, and installs nothing.
# `make demo`, `make test`, `make lint` and `make bench` first install the packages that they lack.

CFLAGS ?= -O2 -g
PKG_CONFIG ?= pkg-config
LUA ?= lua5.4
LUA_CFLAGS ?= $(shell for name in lua5.4 lua-5.4 lua54 lua; do \
	$(PKG_CONFIG) --cflags $$name 2>/dev/null && break; done)
SQLITE_LIBS ?= -lsqlite3
JSON_LIBS ?= -ljson-c
CRYPTO_LIBS ?= -lmbedcrypto
BUILD ?= build

PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
LUADIR ?= $(PREFIX)/share/lua/5.4
LIBDIR ?= $(PREFIX)/lib/lua/5.4

WARNINGS = -Wall -Wextra -Wconversion -Wshadow
ALL_CFLAGS = -std=c11 -fPIC -fvisibility=hidden -fno-plt -iquote csrc $(LUA_CFLAGS) \
	$(WARNINGS) $(CPPFLAGS) $(CFLAGS)

objects = $(patsubst csrc/%.c,$(BUILD)/obj/%.o,$(wildcard $(1)))
MODULES = $(BUILD)/lib/lua/5.4
NATIVE = m2m/core.so m2m/sys/posix.so m2m/sys/sqlite.so m2m/sys/json.so m2m/sys/crypto.so \
	m2m/sys/guard.so
C_FILES = $(shell find csrc bench examples -name '*.[ch]')
IN_PLACE = M2M_BUILD='$(abspath $(BUILD))' \
	LUA_PATH_5_4='$(CURDIR)/lua/?.lua;$(CURDIR)/lua/?/init.lua;$(CURDIR)/?.lua;;' \
	LUA_CPATH_5_4='$(abspath $(MODULES))/?.so;;'

.PHONY: all demo test sanitize lint bench install install-modules clean
.DELETE_ON_ERROR:

all: $(addprefix $(MODULES)/,$(NATIVE)) $(BUILD)/bin/m2m
	@mkdir -p $(BUILD)/share/lua/5.4
	@ln -sfnr lua/m2m $(BUILD)/share/lua/5.4/m2m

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

$(MODULES)/%.so:
	@mkdir -p $(@D)
	$(CC) -shared $(CFLAGS) $(LDFLAGS) $^ $(LIBS) -o $@

$(BUILD)/bin/m2m: bin/m2m
	install -D -m 755 $< $@

$(BUILD)/bench/%: bench/%.c
	@mkdir -p $(@D)
	$(CC) -std=c11 -iquote csrc $(WARNINGS) $(CFLAGS) $(LDFLAGS) $< -o $@

$(BUILD)/examples/fan: examples/bus/fan.c $(addprefix csrc/core/,mmp.c bignum.c number_format.c number_parse.c)
	@mkdir -p $(@D)
	$(CC) -std=c11 -iquote csrc $(WARNINGS) $(CFLAGS) $(LDFLAGS) $^ -o $@

demo:
	@tools/packages build
	@$(MAKE) -s all
	@$(BUILD)/bin/m2m demo

test:
	@tools/packages build test
	@$(MAKE) -s all $(BUILD)/examples/fan
	@$(IN_PLACE) $(TEST_ENV) $(LUA) spec/run.lua $(ONLY)

# The interpreter is not built with the sanitizers, so their runtime has to be loaded before it.
sanitize:
	@$(MAKE) -s test BUILD=$(BUILD)/sanitize \
		CFLAGS='-O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all' \
		TEST_ENV="M2M_SANITIZED=1 LD_PRELOAD=$$($(CC) -print-file-name=libasan.so)"

lint:
	@tools/packages build lint
	@$(MAKE) -s all $(patsubst %.c,$(BUILD)/lint/%,$(wildcard bench/*.c)) $(BUILD)/lint/examples/fan \
		BUILD=$(BUILD)/lint CFLAGS='-O2 -Werror'
	luacheck --quiet .
	clang-format --dry-run --Werror $(C_FILES)
	printf '%s\n' $(filter %.c,$(C_FILES)) | xargs -P 2 -n 8 sh -c \
		'clang-tidy --quiet "$$@" -- -std=c11 -iquote csrc $(LUA_CFLAGS)' sh

bench:
	@tools/packages build bench
	@$(MAKE) -s all $(patsubst %.c,$(BUILD)/%,$(wildcard bench/*.c))
	@ulimit -n "$$(ulimit -H -n)"; $(IN_PLACE) $(LUA) bench/run.lua $(ONLY)

install: install-modules
	install -D -m 755 bin/m2m '$(DESTDIR)$(BINDIR)/m2m'

install-modules: all
	for file in $(NATIVE); do \
		install -D -m 755 $(MODULES)/$$file '$(DESTDIR)$(LIBDIR)'/$$file || exit; done
	cd lua && for file in $$(find m2m -name '*.lua'); do \
		install -D -m 644 $$file '$(DESTDIR)$(LUADIR)'/$$file || exit; done

clean:
	rm -rf $(BUILD)

-include $(wildcard $(BUILD)/obj/*/*.d $(BUILD)/obj/*/*/*.d)
