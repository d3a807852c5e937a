# Packages to hand on: `make rocks` fills build/rocks, and `make deb` fills build/deb.

LUAROCKS ?= luarocks --lua-version 5.4
GIT_URL ?= git+file://$(CURDIR)
SOURCES = LICENSE Makefile README.md SECURITY.md bin csrc debian docs examples lua make packaging tools \
	types

.PHONY: rocks deb

# Rockspecs that fetch from GIT_URL, and source rocks of what is committed there.
rocks:
	rm -rf $(BUILD)/rocks
	mkdir -p $(BUILD)/rocks
	for name in m2m m2m-fleet; do \
		sed -e '/^-- `luarocks make`/d; s|git+file://\.|$(GIT_URL)|; s|scm-1|$(VERSION)-1|' \
			rockspec/$$name-scm-1.rockspec >$(BUILD)/rocks/$$name-$(VERSION)-1.rockspec && \
		(cd $(BUILD)/rocks && $(LUAROCKS) pack $$name-$(VERSION)-1.rockspec) || exit; done

# dpkg-buildpackage writes beside the source, and in it, so it is given a copy.
deb:
	@tools/packages build fleet deb
	rm -rf $(BUILD)/deb
	mkdir -p $(BUILD)/deb/source
	cp -R $(SOURCES) $(BUILD)/deb/source
	cd $(BUILD)/deb/source && MAKEFLAGS= dpkg-buildpackage --build=binary --no-sign --no-pre-clean
	rm -rf $(BUILD)/deb/source
