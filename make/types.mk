# The definitions for editors: `make install` puts them in TYPESDIR. docs/editors.md tells how to use them.

TYPESDIR ?= $(DATADIR)/m2m/types

.PHONY: install-types uninstall-types

install: install-types
uninstall: uninstall-types

install-types:
	for file in $(patsubst types/%,%,$(wildcard types/m2m/*.lua)); do \
		$(call install_data,types/$$file,$(TYPESDIR))/$$file || exit; done

uninstall-types:
	rm -rf '$(DESTDIR)$(TYPESDIR)/m2m'
	rmdir '$(DESTDIR)$(TYPESDIR)' '$(DESTDIR)$(DATADIR)/m2m' 2>/dev/null || true
