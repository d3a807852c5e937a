# The demo, the tests, the linters and the benchmarks. Each first installs the packages that it lacks.

C_FILES = $(shell find $(wildcard csrc bench examples spec fuzz) -name '*.[ch]')
HOSTS = $(patsubst %.c,$(BUILD)/%,$(wildcard spec/host/*.c examples/embed/*.c))
PROGRAM_FLAGS = -std=c11 $(WARNINGS) $(CPPFLAGS) $(CFLAGS) $(LDFLAGS)
IN_PLACE = M2M_BUILD='$(abspath $(BUILD))' \
	LUA_PATH_5_4='$(CURDIR)/lua/?.lua;$(CURDIR)/lua/?/init.lua;$(CURDIR)/?.lua;;' \
	LUA_CPATH_5_4='$(abspath $(MODULES))/?.so;;'

.PHONY: demo test simulate sanitize coverage cross debian13 sysroots cross-tools lint bench

$(HOSTS): $(BUILD)/%: %.c $(wildcard spec/host/*.h) $(BUILD)/include/m2m.h $(BUILD)/lib/libm2m.so
	@mkdir -p $(@D)
	$(CC) -I$(BUILD)/include $(LUA_CFLAGS) $(PROGRAM_FLAGS) $< \
		-L$(BUILD)/lib -Wl,-rpath,'$(abspath $(BUILD))/lib' -lm2m $(LUA_LIBS) -pthread -o $@

$(BUILD)/bench/modbus_peer: LIBS = -lmodbus
$(BUILD)/bench/%: bench/%.c
	@mkdir -p $(@D)
	$(CC) -iquote csrc $(PROGRAM_FLAGS) $< $(LIBS) -o $@

$(BUILD)/examples/fan: examples/bus/fan.c csrc/core/mmp/mmp.c \
		$(addprefix csrc/core/shared/,bignum.c number_format.c number_parse.c)
	@mkdir -p $(@D)
	$(CC) -iquote csrc $(PROGRAM_FLAGS) $^ -o $@

demo:
	@tools/packages build
	@$(MAKE) -s modules
	@$(BUILD)/bin/m2m demo

test:
	@tools/packages build fleet test
	@$(MAKE) -s all fleet-modules $(BUILD)/examples/fan $(HOSTS) releases
	@$(IN_PLACE) $(TEST_ENV) $(LUA) spec/run.lua $(ONLY)

# spec/simulation/run.lua says how to choose the seeds and the kinds of event.
simulate:
	@tools/packages build fleet
	@$(MAKE) -s modules fleet-modules
	@$(IN_PLACE) $(LUA) spec/simulation/run.lua

# The interpreter is not built with the sanitizers, so their runtime has to be loaded before it.
# Up to GCC 13, that runtime can misread a module's thread-local storage and crash at exit.
sanitize:
	@ASAN_OPTIONS="intercept_tls_get_addr=0:$$ASAN_OPTIONS" $(MAKE) -s test BUILD=$(BUILD)/sanitize \
		CFLAGS='-O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all' \
		TEST_ENV="M2M_SANITIZED=1 LD_PRELOAD=$$($(CC) -print-file-name=libasan.so)"

# gcov can give a branch a negative count, which gcovr would stop at. Only lines are reported.
coverage:
	@tools/packages coverage
	@mkdir -p $(BUILD)/coverage && find $(BUILD)/coverage -name '*.gcda' -delete
	@$(MAKE) -s test BUILD=$(BUILD)/coverage CFLAGS='-O0 -g --coverage' \
		LDFLAGS=-Wl,--exclude-libs,libgcov.a
	@gcovr --gcov-ignore-parse-errors --filter csrc/ $(BUILD)/coverage/obj

# `make test` runs spec/port too, once these are there.
cross:
	@$(MAKE) -s sysroots
	@$(MAKE) -s test ONLY=spec/port

sysroots: $(addprefix $(BUILD)/sysroot/,armhf arm64 s390x)

DEBIAN13 = $(abspath $(BUILD))/sysroot/amd64
DEBIAN13_BUILD = $(abspath $(BUILD))/cross/amd64

$(BUILD)/sysroot/amd64: tools/sysroot
	@echo "Unpacking Debian 13's packages into $@" >&2
	@tools/sysroot trixie amd64 $@

# The fleet's tests, but for the browser's, with Debian 13's own loader, Lua and libraries.
debian13: $(BUILD)/sysroot/amd64
	@tools/packages build fleet test
	@$(MAKE) -s modules fleet-modules BUILD='$(DEBIAN13_BUILD)' CC='$(CC) --sysroot=$(DEBIAN13)' \
		CFLAGS='-O2 -Werror' LUA_CFLAGS='-I$(DEBIAN13)/usr/include/lua5.4' \
		LDFLAGS='-L$(DEBIAN13)/usr/lib/x86_64-linux-gnu'
	@$(IN_PLACE) M2M_BUILD='$(DEBIAN13_BUILD)' PATH='$(DEBIAN13)/bin':"$$PATH" \
		LUA_CPATH_5_4='$(DEBIAN13_BUILD)/lib/lua/5.4/?.so;$(DEBIAN13)/usr/lib/x86_64-linux-gnu/lua/5.4/?.so;;' \
		'$(DEBIAN13)/bin/lua5.4' spec/run.lua $(or $(ONLY),spec/fleet) -console

# Debian 13 is the first whose 32-bit ARM has a 64-bit time_t.
$(BUILD)/sysroot/%: tools/sysroot | cross-tools
	@echo "Unpacking Debian's packages for $* into $@" >&2
	@tools/sysroot $(if $(filter armhf,$*),trixie,bookworm) $* $@

cross-tools:
	@tools/packages build cross

lint:
	@tools/packages build fleet lint types
	@$(MAKE) -s all fleet-modules $(patsubst %.c,$(BUILD)/lint/%,$(wildcard bench/*.c)) \
		$(BUILD)/lint/examples/fan $(HOSTS:$(BUILD)/%=$(BUILD)/lint/%) \
		BUILD=$(BUILD)/lint CFLAGS='-O2 -Werror'
	luacheck --quiet .
	@$(LUA) tools/typecheck
	tsc -p lua/m2m/fleet/console
	clang-format --dry-run --Werror $(C_FILES)
	printf '%s\n' $(filter %.c,$(C_FILES)) | xargs -P 2 -n 8 sh -c \
		'clang-tidy --quiet "$$@" -- -std=c11 -iquote csrc -Icsrc/embed $(LUA_CFLAGS)' sh

bench:
	@tools/packages build fleet bench
	@$(MAKE) -s all fleet-modules $(patsubst %.c,$(BUILD)/%,$(wildcard bench/*.c))
	@ulimit -n "$$(ulimit -H -n)"; $(IN_PLACE) $(LUA) bench/run.lua $(ONLY)
