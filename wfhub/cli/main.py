"""The commands. Each is a thin call of the function with its name."""

from typing import Any

import click

import wfhub
from wfhub.cli.flags import BUDGET, SPECIES, TRAINING, flags
from wfhub.cli.shell import debug_option, presented
from wfhub.cli.summaries import summarise_molecule, summarise_run


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(wfhub.__version__, prog_name="wfhub")
@debug_option
def main(debug: bool) -> None:
    """Fine-tune pretrained neural wavefunctions. Start with:

    wfhub finetune --base h6-shared --molecule H10
    """


@main.command()
@click.option("--base", required=True, help="A bundled base (h6-shared) or a base's folder.")
@flags("molecule", *SPECIES, *TRAINING)
@presented(summarise_run)
def finetune(**arguments: Any) -> dict[str, Any]:
    """Solve a molecule, starting from a pretrained base."""
    return wfhub.finetune(**arguments).result


@main.command()
@click.option("--preset", metavar="default|paper", help="The network. Default: default.")
@flags("molecule", *SPECIES, *TRAINING)
@presented(summarise_run)
def train(**arguments: Any) -> dict[str, Any]:
    """Solve a molecule, starting from random weights."""
    return wfhub.train(**arguments).result


@main.command()
@click.argument("recipe")
@flags(*TRAINING)
@presented(summarise_run)
def pretrain(**arguments: Any) -> dict[str, Any]:
    """Train a base from RECIPE, a bundled name or a TOML file."""
    return wfhub.pretrain(**arguments).result


@main.command()
@click.argument("run")
@flags("eval-samples", "walkers", "seed", "config", "set")
@presented(summarise_run)
def evaluate(**arguments: Any) -> dict[str, Any]:
    """Measure the energy, <S^2> and dipole of RUN afresh."""
    return wfhub.evaluate(**arguments).result


@main.command()
@click.argument("run")
@flags(*BUDGET)
@presented(summarise_run)
def resume(**arguments: Any) -> dict[str, Any]:
    """Continue RUN to its own budget, or to a new total of steps."""
    return wfhub.resume(**arguments).result


@main.command()
@click.argument("source", metavar="MOL")
@flags(*SPECIES)
@presented(summarise_molecule)
def molecule(**arguments: Any) -> dict[str, Any]:
    """Show how MOL is read, without calculating anything."""
    # Imported here so that --help does not wait for NumPy and ASE.
    from wfhub.molecules.loading import load_many
    from wfhub.molecules.molecule import describe

    frames = load_many(**arguments)
    return describe(frames[0]) | {
        "nuclear_repulsion": frames[0].nuclear_repulsion,
        "frames": len(frames),
    }
