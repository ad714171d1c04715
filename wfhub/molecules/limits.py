"""What can be read, and the smaller set of what can be calculated."""

MAX_FILE_BYTES = 20_000_000
MAX_ATOMS = 2_000
MAX_GEOMETRIES = 10_000
MAX_TOTAL_ATOMS = 200_000
MAX_COORDINATE = 1e7  # bohr
MIN_DISTANCE = 0.1  # bohr

MAX_ALL_ELECTRON_NUMBER = 10
MAX_ATOMIC_NUMBER = 18
MAX_ELECTRONS = 32  # those that are calculated
MAX_CALCULATED_ATOMS = 32
MAX_ANION_CHARGE = 2
MAX_EXTENT = 200.0  # bohr; float32 positions lose the cusps in a larger molecule
