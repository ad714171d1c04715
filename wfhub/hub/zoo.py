"""What each bundled base is for, and which have been overtaken."""

PURPOSES = {
    "ethene-shared": "Ethene, twisted too",
    "ethene-shared-2": "Ethene, twisted and stretched too",
    "h10-shared": "Hydrogen chains of ten atoms or more",
    "h4plus-shared": "Hydrogen cations",
    "h6-shared": "Hydrogen chains, longer ones too",
    "h6-shared-2": "Hydrogen chains, with less scatter but slower steps",
    "methane-shared": "Methane",
    "universal": "Small molecules of H to F",
    "universal-2": "Any molecule with He to Ne",
    "universal-2-ecp": "Any molecule with Li to Ar, with pseudopotentials",
    "universal-3": "Any molecule with He to Ne",
    "universal-3-ecp": "Any molecule with Li to Ar, with pseudopotentials",
}
# Their successors start lower. These are picked only for an element that no other has seen.
SUPERSEDED_BY = {
    "ethene-shared": "universal-3",
    "ethene-shared-2": "universal-3",
    "methane-shared": "universal-3",
    "universal": "universal-3",
    "universal-2": "universal-3",
    "universal-2-ecp": "universal-3-ecp",
}
