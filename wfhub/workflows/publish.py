"""`publish`: uploading a base, or a finished run's shared weights."""

import json
import os
import re
import tempfile
from pathlib import Path
from typing import Any

import yaml
from huggingface_hub import ModelCard

from wfhub.calculation.export import export_base, without_folders
from wfhub.calculation.planning import Source, run_folder
from wfhub.errors import InputError, quoted, suggest, warn
from wfhub.files import read_text, to_json
from wfhub.hub.base import (
    CARD,
    CONFIG,
    LICENSE_PATTERN,
    MAX_CARD_BYTES,
    WEIGHTS,
    Base,
    BaseConfig,
    contents,
    read_config,
)
from wfhub.hub.card import LIBRARY, render_card
from wfhub.hub.licences import KNOWN_LICENCES
from wfhub.hub.names import bundled_bases, load_base
from wfhub.hub.remote import check_revision, is_repository
from wfhub.hub.upload import upload
from wfhub.results.models import result_from
from wfhub.storage.folder import BASE
from wfhub.storage.run import Run, finished


def publish(
    folder: Source,
    repository: str,
    *,
    private: bool = False,
    dry_run: bool = False,
    tag: str | None = None,
    license: str | None = None,
) -> dict[str, Any]:
    """Uploads a base's three files as one commit, and returns what `--json` prints.

    `license` is for weights that state none, or one by a name that the Hub does not know.
    A dry run checks all that needs no network.
    """
    if not is_repository(repository):
        raise InputError(f"{quoted(repository)} is not a repository's name. Write owner/name.")
    if tag is not None:
        check_revision(tag)
    if license is not None and not re.fullmatch(LICENSE_PATTERN, license):
        raise InputError(f"{quoted(license)} is not a Hub licence, such as cc-by-4.0 or mit.")
    with tempfile.TemporaryDirectory() as scratch:
        base = _as_base(folder, Path(scratch), repository.partition("/")[2])
        files = _files(base, license, dry_run)
    commit = None if dry_run else upload(repository, files, private, tag)
    return {
        "repository": repository,
        "commit": commit,
        "tag": tag,
        "dry_run": dry_run,
        "files": {name: len(content) for name, content in files.items()},
    }


def _as_base(source: Source, scratch: Path, name: str) -> Base:
    run = run_folder(source)
    if run is None:
        assert not isinstance(source, Run)
        # The files may have changed since a `Base` was made, so they are read again.
        source = source.path if isinstance(source, Base) else source
        if source not in bundled_bases() and not os.path.isdir(os.path.expanduser(source)):
            raise InputError(f"There is no folder {source}. Give that of a base or a run.")
        return load_base(source)
    manifest, state, result = finished(run)
    if not state.shared.average:
        raise InputError(f"{run.path} shares no weights, so it makes no base.")
    if (run.path / BASE).exists():
        return load_base(run.path / BASE)
    export_base(
        scratch, manifest, state.best_shared, result_from(result), name.lstrip("_") or LIBRARY
    )
    return load_base(scratch)


def _check_described(config: BaseConfig, on_card: str | None) -> None:
    """Bases before format 4 have no seal, but those that we bundle are known by their energies."""
    bundled = (read_config(folder) for folder in bundled_bases().values())
    digests = {x.weights_sha256 for x in bundled if x.training_set == config.training_set}
    is_unsealed = config.seal not in (None, config.fitting_seal)
    if is_unsealed or (digests | {on_card}) - {None, config.weights_sha256}:
        raise InputError(
            "The card and config.json describe other weights than these. To publish edited "
            "weights, save them with Wavefunction.save_base, which writes a card of their own."
        )


def _files(base: Base, license: str | None, dry_run: bool) -> dict[str, bytes]:
    """The folder's own bytes, unless a licence is to be set or the author's folders taken out."""
    config = contents(base)[0]
    files = {name: (base.path / name).read_bytes() for name in (CONFIG, WEIGHTS)}
    text = generated = render_card(config, base.parameters)
    if (base.path / CARD).exists():
        text = read_text(base.path / CARD, MAX_CARD_BYTES, keeps_words=True)
    if (recipe := without_folders(config.recipe)) != config.recipe:
        for key in [key for key in recipe if recipe[key] != config.recipe[key]]:
            for pair in zip(config.recipe[key], recipe[key], strict=True):
                old, new = (json.dumps(entry, ensure_ascii=False) for entry in pair)
                text, generated = text.replace(old, new), generated.replace(old, new)
        config = config.model_copy(update={"recipe": recipe})
        files[CONFIG] = to_json(config.model_dump()).encode()
    try:
        # ModelCard would take a text without metadata for a card, and log a warning.
        card = ModelCard(text) if text.lstrip().startswith("---") else None
    except (ValueError, TypeError, KeyError, AttributeError, yaml.YAMLError):
        card = None
    if card is None or card.data.get("library_name") != LIBRARY:
        raise InputError(
            f"{base.path / CARD} needs YAML metadata with `library_name: {LIBRARY}`. "
            "Mend it, or delete it to publish the generated card."
        )
    _check_described(config, card.data.get("weights_sha256"))
    stated = card.data.get("license") or config.license
    if license and stated in KNOWN_LICENCES and license != stated:
        raise InputError(f"These weights are already under {stated}, so drop --license.")
    if license and license != stated:
        config, card.data["license"] = config.model_copy(update={"license": license}), license
        files[CONFIG] = to_json(config.model_dump()).encode()
        text = render_card(config, base.parameters) if text == generated else str(card)
    if not (license or stated):
        warn("These weights state no licence, so others may not use them. See --license.")
    elif dry_run and (chosen := str(license or stated)) not in KNOWN_LICENCES:
        warn(
            f"The Hub may refuse the licence {quoted(chosen)}, since it takes only names from its "
            f"own list. Correct it with --license.{suggest(chosen, KNOWN_LICENCES)}"
        )
    return files | {CARD: text.encode()}
