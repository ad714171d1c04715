"""A hartree in the units of chemistry (CODATA 2018)."""

PER_HARTREE = {"kcal/mol": 627.509474, "kJ/mol": 2625.499639, "eV": 27.211386}
