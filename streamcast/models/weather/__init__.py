"""From weather runs to power: runs -> sources -> inputs -> networks -> blend -> bands."""
