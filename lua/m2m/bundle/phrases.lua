-- The two English phrases that are protocol. A server finds them at the start of a device's Response, and
-- either end may be of any release, so they never change.

return {
  ---A command whose outcome the device has lost.
  INTERRUPTED = "interrupted by a restart",
  ---An update that is installed, and is being tried. It takes the version.
  ON_TRIAL = "version %d is on trial",
}
