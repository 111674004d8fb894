"""The attributes by which a stored file says what it is."""

FORMAT_ATTRIBUTE, FORMAT_VERSION = "jaxchain_format", 1
HOLDS = "jaxchain_holds"  # point, points, branch, branches or cascade; a plain dataset has none.
