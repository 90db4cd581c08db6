"""A portfolio follows what its members have published, as a site follows its journal."""
