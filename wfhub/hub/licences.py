"""Licences that the Hub is known to take, from the filter on its page of models.

Its list grows, so only the Hub itself can refuse one.
"""

_FAMILIES = {
    "": "mit other unlicense wtfpl zlib isc ncsa postgresql pddl odbl odc-by c-uda ms-pl gfdl "
    "bsd gpl lgpl lgpl-lr cc openrail openrail++ creativeml-openrail-m bigscience-openrail-m",
    "apache-": "2.0",
    "afl-": "3.0",
    "agpl-": "3.0",
    "artistic-": "2.0",
    "bsd-": "2-clause 3-clause 3-clause-clear",
    "bsl-": "1.0",
    "cc0-": "1.0",
    "cc-by-": "2.0 2.5 3.0 4.0 sa-3.0 sa-4.0 nd-4.0",
    "cc-by-nc-": "2.0 3.0 4.0 nd-3.0 nd-4.0 sa-2.0 sa-3.0 sa-4.0",
    "cdla-": "permissive-1.0 permissive-2.0 sharing-1.0",
    "ecl-": "2.0",
    "epl-": "1.0 2.0",
    "eupl-": "1.1 1.2",
    "gpl-": "2.0 3.0",
    "lgpl-": "2.1 3.0",
    "mpl-": "2.0",
    "openmdw-": "1.0 1.1",
    "osl-": "3.0",
}
KNOWN_LICENCES = sorted(stem + end for stem, ends in _FAMILIES.items() for end in ends.split())
