"""The workflows that train a fixed set of geometries. They differ in what they hand the loop."""

from typing import Unpack

from wfhub.molecules.molecule import Molecule, load_many
from wfhub.progress import stopwatch
from wfhub.runs.folder import Start
from wfhub.runs.manifest import Manifest
from wfhub.runs.options import Molecules, Options, PathText, each_of, requested, required
from wfhub.runs.origins import Source, plan
from wfhub.runs.recipes import load_recipe
from wfhub.runs.run import Run
from wfhub.schema import merged
from wfhub.workflows.runner import complete, create

_SCAN_STEPS_EACH, _FEWEST_SCAN_STEPS, _SCAN_SAMPLES = 100, 1000, 50_000
# Forces are noisier than energies, and a small molecule can afford many more samples.
_FORCE_SAMPLES_TIMES_ELECTRONS_SQUARED, _MOST_FORCE_SAMPLES = 2_000_000, 500_000


def finetune(
    base: Source | None = None,
    molecule: PathText | Molecule | None = None,
    *,
    charge: int | None = None,
    spin: int | None = None,
    unit: str | None = None,
    out: PathText | None = None,
    **options: Unpack[Options],
) -> Run:
    """Runs CASSCF, attaches fresh heads to a base, trains, and evaluates with frozen weights.

    `base` may also be a finished run. For the same molecule, its heads are taken over too.
    Without one, the bundled base that suits the molecule is used, and the result names it.
    """
    target = Molecule.load(required(molecule), charge=charge, spin=spin, unit=unit)
    return _launch(*plan("finetune", base, [target], requested(options)), target.name, out, options)


def train(
    molecule: PathText | Molecule,
    *,
    preset: str | None = None,
    charge: int | None = None,
    spin: int | None = None,
    unit: str | None = None,
    out: PathText | None = None,
    **options: Unpack[Options],
) -> Run:
    """As `finetune`, but from random weights. `preset` is "default" or "paper"."""
    target = Molecule.load(molecule, charge=charge, spin=spin, unit=unit)
    asked = merged(requested(options), {} if preset is None else {"ansatz.preset": preset})
    return _launch(*plan("train", None, [target], asked), target.name, out, options)


def pretrain(
    recipe: PathText,
    *,
    base: Source | None = None,
    out: PathText | None = None,
    **options: Unpack[Options],
) -> Run:
    """Trains shared weights over a recipe's geometries, and leaves a base in the run's `base`.

    With a `base`, here or in the recipe, its training is continued.
    """
    loaded = load_recipe(recipe, requested(options))
    origin, facts = loaded.base if base is None else base, loaded.facts
    planned = plan("pretrain", origin, loaded.molecules, loaded.asked, str(recipe), recipe=facts)
    return _launch(*planned, facts["name"], out, options)


def scan(
    base: Source | None = None,
    molecule: Molecules | None = None,
    *,
    charge: int | None = None,
    spin: int | None = None,
    unit: str | None = None,
    out: PathText | None = None,
    **options: Unpack[Options],
) -> Run:
    """Fine-tunes shared weights over a range, a grid, a file or a list, and evaluates each point.

    The run's folder gains scan.csv, scan.xyz and scan.png.
    """
    targets = each_of(
        required(molecule), lambda x: load_many(x, charge=charge, spin=spin, unit=unit)
    )
    steps = max(_FEWEST_SCAN_STEPS, _SCAN_STEPS_EACH * len(targets))
    asked, samples = requested(options), _SCAN_SAMPLES
    if asked.get("forces"):
        electrons = max(target.n_electrons for target in targets)
        affordable = _FORCE_SAMPLES_TIMES_ELECTRONS_SQUARED // electrons**2
        samples = min(max(samples, affordable), _MOST_FORCE_SAMPLES)
    asked = merged({"steps": steps, "eval_samples": samples}, asked)
    label = targets[0].name.partition(":")[0]
    return _launch(*plan("scan", base, targets, asked), label, out, options)


def _launch(
    manifest: Manifest, start: Start, label: str, out: PathText | None, options: Options
) -> Run:
    clock, folder = stopwatch(), create(manifest, start, label, out)
    with folder.locked():
        return complete(folder, manifest, clock, options.get("callback"))
