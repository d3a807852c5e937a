# Looks for each library's header before it is needed, so that a missing one is named with its package,
# and one of a version that will not do says which would.

# It takes the sources that need the header, the header, and its package.
define needs_header
$(call objects,$(1)): | $(BUILD)/found/$(2)
$(BUILD)/found/$(2): PACKAGE = $(3)
endef

LUA_SOURCES = csrc/bind/*.c csrc/embed/*.c csrc/sys/*.c csrc/sys/*/*.c csrc/fleet/*/*.c

$(eval $(call needs_header,$(LUA_SOURCES),lua.h,liblua5.4-dev))
$(eval $(call needs_header,csrc/sys/sqlite.c,sqlite3.h,libsqlite3-dev))
$(eval $(call needs_header,csrc/sys/crypto.c,mbedtls/md.h,libmbedtls-dev))
$(eval $(call needs_header,csrc/fleet/http/*.c,microhttpd.h,libmicrohttpd-dev))
$(eval $(call needs_header,csrc/fleet/mqtt/*.c,mosquitto.h,libmosquitto-dev))
$(eval $(call needs_header,csrc/fleet/mqtt/*.c,openssl/ssl.h,libssl-dev))

$(BUILD)/found/%:
	@mkdir -p $(@D)
	@echo '#include <$*>' | $(CC) $(ALL_CFLAGS) -E - >/dev/null || \
		{ echo "$* cannot be read: install the package $(PACKAGE)" >&2; exit 1; }
	@touch $@

# It takes a name, the sources that need the version, its header, what must be true after that header,
# and the words for it.
define needs_version
$(call objects,$(2)): | $(BUILD)/found/$(1).version
$(BUILD)/found/$(1).version: | $(BUILD)/found/$(3)
	@printf '#include <$(3)>\n#if $(strip $(4))\nversion_will_do\n#endif\n' | \
		$$(CC) $$(ALL_CFLAGS) -E - | grep -q '^version_will_do' || \
		{ echo "$(strip $(5)), and the $(3) that was found is of another version" >&2; exit 1; }
	@touch $$@
endef

$(eval $(call needs_version,lua,$(LUA_SOURCES),lua.h,LUA_VERSION_NUM == 504,\
	m2m needs Lua 5.4 (liblua5.4-dev; or set LUA_CFLAGS and LUA_LIBS)))
$(eval $(call needs_version,mbedtls,csrc/sys/crypto.c,mbedtls/version.h,MBEDTLS_VERSION_MAJOR < 4,\
	m2m needs Mbed TLS 2.28 or 3 (libmbedtls-dev; or set CPPFLAGS and CRYPTO_LIBS)))
$(eval $(call needs_version,sqlite,csrc/sys/sqlite.c,sqlite3.h,SQLITE_VERSION_NUMBER >= 3025000,\
	m2m needs SQLite 3.25 or later (libsqlite3-dev; or set CPPFLAGS and SQLITE_LIBS)))
$(eval $(call needs_version,fleet-sqlite,csrc/fleet/*/*.c,sqlite3.h,\
	SQLITE_VERSION_NUMBER >= 3035000,the fleet server needs SQLite 3.35 or later (libsqlite3-dev)))
$(BUILD)/found/mbedtls/version.h: PACKAGE = libmbedtls-dev
$(BUILD)/found/mbedtls/version.h: | $(BUILD)/found/mbedtls/md.h
