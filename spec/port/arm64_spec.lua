require "spec.support.emulated" {
  name = "arm64", triplet = "aarch64-linux-gnu", processor = "aarch64", traits = "64-bit, little-endian, with vectors",
}
