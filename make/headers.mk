# Looks for each library's header before it is needed, so that a missing one is named with its package.

# It takes the sources that need the header, the header, and its package.
define needs_header
$(call objects,$(1)): | $(BUILD)/found/$(2)
$(BUILD)/found/$(2): PACKAGE = $(3)
endef

$(eval $(call needs_header,csrc/bind/*.c csrc/embed/*.c csrc/sys/*.c csrc/sys/*/*.c csrc/fleet/*/*.c,lua.h,liblua5.4-dev))
$(eval $(call needs_header,csrc/sys/sqlite.c,sqlite3.h,libsqlite3-dev))
$(eval $(call needs_header,csrc/sys/json.c,json-c/json.h,libjson-c-dev))
$(eval $(call needs_header,csrc/sys/crypto.c,mbedtls/md.h,libmbedtls-dev))
$(eval $(call needs_header,csrc/fleet/http/*.c,microhttpd.h,libmicrohttpd-dev))
$(eval $(call needs_header,csrc/fleet/mqtt/*.c,mosquitto.h,libmosquitto-dev))
$(eval $(call needs_header,csrc/fleet/mqtt/*.c,openssl/ssl.h,libssl-dev))

$(BUILD)/found/%:
	@mkdir -p $(@D)
	@echo '#include <$*>' | $(CC) $(ALL_CFLAGS) -E - >/dev/null || \
		{ echo "$* cannot be read: install the package $(PACKAGE)" >&2; exit 1; }
	@touch $@
