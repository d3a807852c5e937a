-- The flags are what Debian 13's own compiler sets.
require "spec.support.emulated" {
  name = "armhf", triplet = "arm-linux-gnueabihf", processor = "arm", flags = "-mfpu=vfpv3-d16 -D_TIME_BITS=64",
  traits = "32-bit, little-endian, without vectors", runs_codecs = true,
}
