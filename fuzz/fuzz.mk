# `make fuzz` runs each target briefly from its seeds, with a fixed seed and number of runs.
# `make fuzz SECONDS=600` runs each for that long, and keeps what it learns in build/fuzz/corpus.
# ONLY names the targets. With INPUT=file, they run that one input again.

FUZZ_CC ?= clang
FUZZ = $(BUILD)/fuzz
FUZZ_IN_C = bysant marathon mmp modbus number
FUZZ_IN_LUA = bindings json m3da peers files lines rest state
FUZZ_CFLAGS = -O1 -gline-tables-only -fsanitize=address,undefined -fno-sanitize-recover=all
FUZZ_RUNS = $(if $(filter $*,$(FUZZ_IN_C)),8000,3000)

fuzz_objects = $(patsubst %.c,$(FUZZ)/obj/%.o,$(wildcard $(1)))

.PHONY: fuzz

fuzz:
	@tools/packages build fuzz
	@$(MAKE) -s $(if $(findstring -j,$(MAKEFLAGS)),,-j2) \
		$(addprefix fuzz-,$(or $(ONLY),$(FUZZ_IN_LUA) $(FUZZ_IN_C)))

# Only the product is traced, so that no input is kept for what it does to a target's own code.
$(FUZZ)/obj/csrc/%.o: FUZZ_CFLAGS += -fsanitize=fuzzer-no-link
$(FUZZ)/obj/%.o: %.c
	@mkdir -p $(@D)
	$(FUZZ_CC) -std=c11 -iquote csrc $(LUA_CFLAGS) $(WARNINGS) $(FUZZ_CFLAGS) -MMD -MP -c $< -o $@

$(addprefix $(FUZZ)/,$(FUZZ_IN_C) script): $(FUZZ)/%: $(FUZZ)/obj/fuzz/%.o \
		$(call fuzz_objects,csrc/core/*/*.c)
	$(FUZZ_CC) $(FUZZ_CFLAGS) -fsanitize=fuzzer $^ $(FUZZ_LIBS) -o $@

$(FUZZ)/script: $(call fuzz_objects,csrc/bind/*.c csrc/sys/*.c csrc/sys/json/*.c csrc/sys/posix/*.c)
$(FUZZ)/script: FUZZ_LIBS = $(LUA_LIBS) $(CRYPTO_LIBS) $(SQLITE_LIBS)

$(addprefix fuzz-,$(FUZZ_IN_C)): fuzz-%: $(FUZZ)/% $(FUZZ)/script
$(addprefix fuzz-,$(FUZZ_IN_LUA)): $(FUZZ)/script
$(addprefix fuzz-,$(FUZZ_IN_C) $(FUZZ_IN_LUA)): fuzz-%:
	@RUNS=$(FUZZ_RUNS) DURATION='$(SECONDS)' INPUT='$(INPUT)' fuzz/run '$(FUZZ)' $*

-include $(wildcard $(FUZZ)/obj/*/*.d $(FUZZ)/obj/*/*/*.d $(FUZZ)/obj/*/*/*/*.d)
