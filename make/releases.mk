# Builds each earlier release from git, once, for the tests in spec/release and spec/install.

# One line for each release, with its whole commit id. spec/support/releases.lua reads these lines too.
RELEASES += eecfeb20ad12b3808752087fdc75f38c69984bff

# A release is the fixed point that this checkout is tested against, so it is never instrumented.
RELEASE_CFLAGS = $(filter-out -fsanitize% -fno-sanitize% --coverage,$(CFLAGS))

.PHONY: releases

releases: $(RELEASES:%=$(BUILD)/releases/%/built)

# A tarball or a shallow clone lacks the commit. Then nothing is made, and the tests say what they skip.
# `make -n` runs this recipe too, and builds nothing, so the stamp waits for the command to exist.
$(BUILD)/releases/%/built:
	@git cat-file -e '$*^{commit}' 2>/dev/null || exit 0; \
	rm -rf $(@D) && mkdir -p $(@D) && \
	git archive --output=$@.tar $* && tar -xf $@.tar -C $(@D) && rm $@.tar && \
	$(MAKE) -C $(@D) modules fleet-modules BUILD=build CFLAGS='$(RELEASE_CFLAGS)' && \
	if test -x $(@D)/build/bin/m2m; then touch $@; fi
