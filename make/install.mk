# Installing: `make install` for a device, and `make install-fleet` on top of that for a server.

MANUAL = $(addprefix $(BUILD)/manual/,m2m.1 m2m.bash m2m.zsh m2m.fish)
BASH_COMPLETION = $(DATADIR)/bash-completion/completions/m2m
ZSH_COMPLETION ?= $(DATADIR)/zsh/site-functions/_m2m
FISH_COMPLETION = $(DATADIR)/fish/vendor_completions.d/m2m.fish

.PHONY: manual manual-files install install-modules install-command install-library install-manual \
	install-manual-files install-fleet install-fleet-modules uninstall

# Each takes the file to install and where it goes.
install_data = install -D -m 644 $(1) '$(DESTDIR)$(2)'
install_edited = install -D -m $(3) $(1) '$(DESTDIR)$(2)' && sed $(4) $(1) >'$(DESTDIR)$(2)'
install_unit = $(call install_edited,packaging/$(1),$(UNITDIR)/$(1),644,'s|@BINDIR@|$(BINDIR)|')

# The files of each part, as arguments for `find`. LUADIR and LIBDIR may be one folder.
AGENT_FILES = m2m/ ! -path 'm2m/fleet/*' ! -type d
FLEET_FILES = m2m/fleet/ ! -type d

# It takes arguments for `find`, in lua/.
# A command for each folder is several times quicker than one for each file.
install_lua = cd lua && for folder in $$(find $(1) | sed 's|/[^/]*$$||' | sort -u); do \
	install -D -m 644 -t '$(DESTDIR)$(LUADIR)'/$$folder \
		$$(find $(1) -path "$$folder/*" ! -path "$$folder/*/*") || exit; done

install_native = for file in $(1); do \
	install -D -m 755 $(MODULES)/$$file '$(DESTDIR)$(LIBDIR)'/$$file || exit; done

# Removes what only an earlier release had: Lua would load its x.lua in place of our x/init.lua.
# It takes an installed folder, arguments for `find` there, and a command that succeeds if $file is ours.
remove_stale = cd '$(DESTDIR)$(1)' && \
	find $(2) | while IFS= read -r file; do $(3) || rm -f "$$file" || exit; done && \
	find m2m/ -depth -type d -empty -exec rmdir {} \;
is_source = test -f '$(CURDIR)'/lua/"$$file"
is_among = case ' $(1) ' in *" $$file "*) ;; *) false ;; esac

define install_fleet_modules
$(call install_native,$(FLEET_NATIVE))
$(call install_lua,$(FLEET_FILES) \( -name '*.lua' -o -path '*/console/web/*' \))
$(call remove_stale,$(LIBDIR),$(FLEET_FILES) -name '*.so',$(call is_among,$(FLEET_NATIVE)))
$(call remove_stale,$(LUADIR),$(FLEET_FILES) ! -name '*.so',$(is_source))
endef

# The fleet server uses the agent's private modules, so the two must come from the same sources.
# Installing the agent therefore upgrades a server that is there, and a server refuses another agent.
HAS_FLEET := $(shell test -f '$(DESTDIR)$(LUADIR)/m2m/fleet/init.lua' && echo yes)

refuse_other_agent = test ! -f '$(DESTDIR)$(LUADIR)/m2m/init.lua' || \
	{ files=$$(cd lua && find $(AGENT_FILES) -name '*.lua'); \
		test "$$(cd lua && sha256sum $$files)" = "$$(cd '$(DESTDIR)$(LUADIR)' && sha256sum $$files 2>&1)"; } || \
	{ echo 'The installed m2m is from other sources than this server: run `make install` first' >&2; exit 1; }

# A cross build seldom has argparse on the machine that builds, and its device has no use for these.
if_argparse = if $(LUA) -e 'require "argparse"' 2>/dev/null; then $(MAKE) --no-print-directory $(1); \
	else echo "Leaving out the manual page and completion: install the package lua-argparse" >&2; fi

manual:
	+@$(call if_argparse,manual-files)

manual-files: $(MANUAL)
	@:

$(MANUAL): $(BUILD)/manual/m2m.%: tools/manual.lua packaging/m2m.1.in lua/m2m/init.lua \
		$(shell find lua/m2m/cli -name '*.lua')
	@mkdir -p $(@D)
	$(LUA) tools/manual.lua $* $(VERSION) >$@

install: install-modules install-command install-library install-manual
	$(if $(HAS_FLEET),$(call install_unit,m2m-fleet.service))

# Once the server has been built here, `make` keeps it up to date, for use in place and for `make install`.
all: $(wildcard $(addprefix $(MODULES)/,$(FLEET_NATIVE)))

# A server that cannot be built must stop the upgrade before anything is copied, under -j too.
install-modules install-command install-library install-manual: | $(if $(HAS_FLEET),modules fleet-modules)

install-modules: modules
	$(call install_native,$(NATIVE))
	$(call install_lua,$(AGENT_FILES) -name '*.lua')
	$(call remove_stale,$(LIBDIR),$(AGENT_FILES) -name '*.so',$(call is_among,$(NATIVE)))
	$(call remove_stale,$(LUADIR),$(AGENT_FILES) -name '*.lua',$(is_source))
	$(if $(HAS_FLEET),@echo "Upgrading the fleet server that is installed there too" >&2)
	$(if $(HAS_FLEET),$(install_fleet_modules))

install-command:
	$(call install_edited,bin/m2m,$(BINDIR)/m2m,755,\
		-e '1s|.*|#!$(INTERPRETER)|' -e 's|"/lib/lua/5.4/|"$(LIBDIR:$(PREFIX)/%=/%)/|')
	$(call install_unit,m2m@.service)

install-library: staged-library
	$(call install_data,csrc/embed/m2m.h,$(INCLUDEDIR)/m2m.h)
	$(call install_data,$(BUILD)/staged/pkgconfig/m2m.pc,$(LIBRARYDIR)/pkgconfig/m2m.pc)
	$(call install_data,$(BUILD)/staged/libm2m.a,$(LIBRARYDIR)/libm2m.a)
	install -m 755 $(BUILD)/staged/$(SONAME) '$(DESTDIR)$(LIBRARYDIR)'
	ln -sf $(SONAME) '$(DESTDIR)$(LIBRARYDIR)/libm2m.so'

install-manual:
	+@$(call if_argparse,install-manual-files)

install-manual-files: $(MANUAL)
	$(call install_data,$(BUILD)/manual/m2m.1,$(MANDIR)/man1/m2m.1)
	$(call install_data,$(BUILD)/manual/m2m.bash,$(BASH_COMPLETION))
	$(call install_data,$(BUILD)/manual/m2m.zsh,$(ZSH_COMPLETION))
	$(call install_data,$(BUILD)/manual/m2m.fish,$(FISH_COMPLETION))

install-fleet: install-fleet-modules
	$(call install_unit,m2m-fleet.service)

install-fleet-modules: fleet-modules | $(filter install install-modules,$(MAKECMDGOALS))
	@$(refuse_other_agent)
	$(install_fleet_modules)

uninstall:
	rm -rf '$(DESTDIR)$(LUADIR)/m2m' '$(DESTDIR)$(LIBDIR)/m2m'
	rm -f $(foreach file,$(BINDIR)/m2m $(INCLUDEDIR)/m2m.h $(addprefix $(LIBRARYDIR)/,$(LIBRARY_FILES)) \
		$(UNITDIR)/m2m@.service $(UNITDIR)/m2m-fleet.service $(MANDIR)/man1/m2m.1 \
		$(BASH_COMPLETION) $(ZSH_COMPLETION) $(FISH_COMPLETION),'$(DESTDIR)$(file)')
