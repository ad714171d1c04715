"""What each bundled base is for, and which have been overtaken."""

PURPOSES = {
    "ethene-shared": "Ethene, twisted too",
    "h10-shared": "Hydrogen chains of ten atoms or more",
    "h4plus-shared": "Hydrogen cations",
    "h6-shared": "Hydrogen chains, longer ones too",
    "methane-shared": "Methane",
    "universal": "Small molecules of H to F",
    "universal-2": "Any molecule with He to Ne",
    "universal-2-ecp": "Any molecule with Li to Ar, with pseudopotentials",
}
# Measured in docs/results.md. These are picked only for an element that no other has seen.
SUPERSEDED_BY = dict.fromkeys(("ethene-shared", "methane-shared", "universal"), "universal-2")
