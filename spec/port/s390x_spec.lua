require "spec.support.emulated" {
  name = "s390x", triplet = "s390x-linux-gnu", processor = "s390x", traits = "64-bit, big-endian, without vectors",
  runs_codecs = true,
}
