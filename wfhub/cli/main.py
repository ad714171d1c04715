"""The commands. Each is a thin call of the function with its name."""

from typing import Any

import click

import wfhub
from wfhub.cli import summaries
from wfhub.cli.flags import BASE_HELP, BUDGET, MOLECULES, SPECIES, TRAINING, flags
from wfhub.cli.shell import debug_option, presented


class _Commands(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """click would cut each description to one line."""
        rows = [(name, x.get_short_help_str(limit=200)) for name, x in self.commands.items()]
        with formatter.section("Commands"):
            formatter.write_dl(rows)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(wfhub.__version__, prog_name="wfhub")
@debug_option
def main(debug: bool) -> None:
    """Fine-tune pretrained neural wavefunctions. Start with:

    wfhub finetune --base h6-shared --molecule H10
    """


def _result(found: Any) -> dict[str, Any]:
    """With --explain, the workflow has returned a dict."""
    return dict(getattr(found, "result", found))


@main.command()
@flags("base", "molecule", *SPECIES, *TRAINING, "forces", "states")
@presented(summaries.of_run)
def finetune(**arguments: Any) -> dict[str, Any]:
    """Solve a molecule, starting from a pretrained base.

    Without --steps or --minutes, it trains until more no longer pays.
    """
    return _result(wfhub.finetune(**arguments))


@main.command()
@click.option("--preset", metavar="default|paper", help="The network. Default: default.")
@flags("molecule", *SPECIES, *TRAINING, "forces", "states")
@presented(summaries.of_run)
def train(**arguments: Any) -> dict[str, Any]:
    """Solve a molecule, starting from random weights."""
    return _result(wfhub.train(**arguments))


@main.command()
@click.argument("recipe")
@click.option("--base", help="Continue from this base, in place of the recipe's start.")
@flags(*TRAINING)
@presented(summaries.of_run)
def pretrain(**arguments: Any) -> dict[str, Any]:
    """Train a base from RECIPE, a bundled name or a TOML file."""
    return _result(wfhub.pretrain(**arguments))


@main.command()
@click.argument("run")
@flags("forces", "eval-samples", "precision", "walkers", "seed", "config", "set")
@presented(summaries.of_run)
def evaluate(**arguments: Any) -> dict[str, Any]:
    """Measure the energy, <S^2>, dipole, quadrupole and forces of RUN afresh."""
    return wfhub.evaluate(**arguments).result


@main.command()
@click.argument("run")
@click.option("--samples", type=int, help="Local energies in all. Default: as in the evaluation.")
@click.option("--time-step", type=float, help="In 1/Ha. Default: 0.3 / Z^2, at most 0.02.")
@click.option("--time", type=float, help="To project for, in 1/Ha. Default: until it has settled.")
@flags("precision", "seed")
@presented(summaries.of_run)
def project(**arguments: Any) -> dict[str, Any]:
    """Lower the energy of RUN as far as its nodes allow, by diffusion Monte Carlo.

    Called again, it goes on where it stopped.
    """
    return wfhub.project(**arguments).result


@main.command()
@click.argument("run")
@flags(*BUDGET)
@presented(summaries.of_run)
def resume(**arguments: Any) -> dict[str, Any]:
    """Continue RUN to its own budget, or to a new total of steps."""
    return dict(wfhub.resume(**arguments).result)


@main.command()
@click.option("--base", required=True, help=BASE_HELP)
@click.option("--molecule", **MOLECULES)
@click.option("--seeds", type=int, help="Runs from each start. Default: 3.")
@click.option("--points", type=int, help="Budgets to evaluate, each twice the last. Default: 6.")
@click.option("--target", type=float, help="Energy in hartree at which to take the speed-up.")
@flags(*SPECIES, *(name for name in TRAINING if name != "minutes"))
@presented(summaries.of_run)
def compare(**arguments: Any) -> dict[str, Any]:
    """Measure a base against training from scratch.

    --steps counts for each geometry.
    """
    return _result(wfhub.compare(**arguments))


@main.command()
@flags("base")
@click.option("--molecule", **MOLECULES)
@flags(*SPECIES, *TRAINING, "forces", "states")
@presented(summaries.of_run)
def scan(**arguments: Any) -> dict[str, Any]:
    """Energies along a path or over a grid, with shared weights."""
    return _result(wfhub.scan(**arguments))


@main.command()
@flags("base", "molecule", "tolerance", "max-geometries", *SPECIES, *TRAINING)
@presented(summaries.of_run)
def relax(**arguments: Any) -> dict[str, Any]:
    """Follow the forces to a minimum.

    --steps, --minutes and --eval-samples count for each geometry.
    """
    return _result(wfhub.relax(**arguments))


@main.command()
@flags("base", "molecule", "tolerance", "max-geometries", *SPECIES, *TRAINING)
@presented(summaries.of_run)
def frequencies(**arguments: Any) -> dict[str, Any]:
    """Relax a molecule, and find its harmonic vibrations and zero-point energy.

    --steps, --minutes and --eval-samples count for each geometry.
    """
    return _result(wfhub.frequencies(**arguments))


@main.command()
@click.argument("equation")
@flags("base", "unit", "geometry-only", *TRAINING)
@presented(summaries.of_run)
def reaction(**arguments: Any) -> dict[str, Any]:
    """The energy of a reaction, a barrier or a gap.

    EQUATION is such as "H + H2 -> ts.xyz" or "H2O -> H2O:charge=1".
    --steps is the total over all species, and --precision that of the difference.
    """
    return _result(wfhub.reaction(**arguments))


@main.command()
@click.argument("run")
@click.option("--geometry", type=int, help="Which of the run's geometries, counted from 0.")
@click.option("--state", type=int, help="Which of its states, counted from the lowest, 0.")
@click.option("--spacing", type=float, help="Of the grid, in bohr. Default: 0.2.")
@click.option("--samples", type=int, help="Configurations to count. Default: 500,000.")
@click.option("--out", metavar="FOLDER", help="For the files. Default: a new one inside RUN.")
@flags("seed")
@presented(summaries.of_density)
def density(**arguments: Any) -> dict[str, Any]:
    """Write the electron and spin density of RUN as cube files and a picture."""
    return wfhub.density(**arguments)


@main.command()
@click.argument("folder")
@click.argument("repository", metavar="OWNER/NAME")
@click.option("--private", is_flag=True, help="Create the repository as a private one.")
@click.option("--dry-run", is_flag=True, help="Check and list the files, without the network.")
@click.option("--tag", help="Tag the commit, for use as OWNER/NAME@TAG.")
@click.option("--license", help="For weights that state none: cc-by-4.0, mit and so on.")
@presented(summaries.of_publication)
def publish(**arguments: Any) -> dict[str, Any]:
    """Upload a base, or a finished run's shared weights, to the Hub."""
    return wfhub.publish(**arguments)


@main.command()
@presented(summaries.of_checkup, succeeded=lambda report: report["ok"])
def doctor() -> dict[str, Any]:
    """Check this installation and its devices, for a bug report."""
    return wfhub.doctor()


@main.command("list")
@click.option("--hub", is_flag=True, help="Search the Hugging Face Hub instead.")
@presented(summaries.of_bases)
def list_bases(**arguments: Any) -> list[dict[str, Any]]:
    """List the bundled and the downloaded bases."""
    return wfhub.list_bases(**arguments)


def _facts(base: str) -> dict[str, Any]:
    # Imported here so that --help does not wait for JAX.
    from wfhub.hub.names import facts_of, load_base

    return facts_of(load_base(base))


@main.command()
@click.argument("base")
@presented(summaries.of_base)
def show(base: str) -> dict[str, Any]:
    """Check BASE and show its facts."""
    return _facts(base)


@main.command()
@click.argument("base")
@presented(summaries.of_base)
def pull(base: str) -> dict[str, Any]:
    """Download BASE, for use offline."""
    return _facts(base)


@main.command()
@click.argument("source", metavar="MOL")
@flags(*SPECIES)
@presented(summaries.of_molecule)
def molecule(**arguments: Any) -> dict[str, Any]:
    """Show how MOL is read, without calculating anything."""
    # Imported here so that --help does not wait for NumPy and ASE.
    from wfhub.molecules.molecule import describe, load_many

    frames = load_many(**arguments)
    return describe(frames[0]) | {
        "nuclear_repulsion": frames[0].nuclear_repulsion,
        "frames": len(frames),
        "spin_chosen": frames[0].spin_chosen,
    }
