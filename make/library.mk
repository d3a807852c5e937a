# libm2m: the core, the host's API and the Lua sources, in one library.

SONAME = libm2m.so.0
LIBRARY_FILES = libm2m.a $(SONAME) libm2m.so pkgconfig/m2m.pc
BUILT_IN = $(sort $(shell find lua/m2m -name '*.lua' ! -path 'lua/m2m/cli/*' ! -path 'lua/m2m/fleet/*'))

.PHONY: library staged-library always

# libm2m loads the modules for SQLite, Mbed TLS and JSON on first use, so it has to know where
# they are. It is linked twice: in lib/ to run in place, and in staged/ to be installed.
library: $(addprefix $(BUILD)/lib/,$(LIBRARY_FILES)) $(BUILD)/include/m2m.h
staged-library: $(addprefix $(BUILD)/staged/,$(LIBRARY_FILES))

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

$(BUILD)/obj/built-in.o $(call linked,obj/place.o): %.o: %.c csrc/embed/host.h | $(BUILD)/found/lua.h
	$(CC) $(ALL_CFLAGS) -c $< -o $@

# objcopy needs machine code, which GCC would put off until the last link. Clang has no such option.
FINISH_LTO = $(if $(filter -flto%,$(CFLAGS)),$(shell \
	$(CC) -flinker-output=nolto-rel -E - </dev/null >/dev/null 2>&1 && echo -flinker-output=nolto-rel))

# One object in which only the API is global, so that no other name can clash with a host's.
$(call linked,obj/m2m.o): %/m2m.o: %/place.o $(BUILD)/obj/built-in.o \
		$(call objects,csrc/embed/*.c $(CORE) csrc/bind/*.c csrc/sys/posix/*.c)
	$(CC) -r -nostdlib $(filter-out -fsanitize% --coverage,$(CFLAGS)) $(FINISH_LTO) $^ -o $@
	$(OBJCOPY) --localize-hidden --wildcard --localize-symbol='luaopen_*' $@

$(call linked,libm2m.a): %/libm2m.a: %/obj/m2m.o
	$(AR) rcs $@ $<

$(call linked,$(SONAME)): %/$(SONAME): %/obj/m2m.o
	$(CC) -shared -Wl,-soname,$(SONAME) $(CFLAGS) $(LDFLAGS) $< $(LUA_LIBS) -ldl -pthread -o $@

$(call linked,libm2m.so): %/libm2m.so: %/$(SONAME)
	ln -sf $(SONAME) $@

$(call linked,pkgconfig/m2m.pc): csrc/embed/m2m.pc.in always
	@sed -e '/^#/d; s|@PREFIX@|$(AT_PREFIX)|; s|@LIBRARYDIR@|$(AT_LIBRARY)|' \
		-e 's|@INCLUDEDIR@|$(AT_INCLUDE)|; s|@VERSION@|$(VERSION)|; s|@LUA_PACKAGE@|$(LUA_PACKAGE)|' \
		$< | $(if_changed)

$(BUILD)/include/m2m.h: csrc/embed/m2m.h
	install -D -m 644 $< $@
