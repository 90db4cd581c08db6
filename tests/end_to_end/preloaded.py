"""All that a daemon loads at its start, for the process that the others are forks of."""

import streamcast.daemon.service  # noqa: F401
from streamcast.daemon.sites.fingerprint import code_fingerprint
from streamcast.decompose.compilation import precompile

precompile()
code_fingerprint()
