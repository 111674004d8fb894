"""The attributes by which a stored file says what it is."""

FORMAT_ATTRIBUTE, FORMAT_VERSION = "jaxchain_format", 1
# One of point, points, branch, branches, cascade, fit and steered; a plain dataset has none.
HOLDS = "jaxchain_holds"
