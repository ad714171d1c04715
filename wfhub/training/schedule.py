"""Which geometries a step takes, and at what rates. Nothing here depends on the budget."""

from collections.abc import Collection

import numpy as np

from wfhub.errors import WfhubError
from wfhub.training.settings import Settings
from wfhub.training.state import State

# The `newest` scheduler gives one epoch in this many to the few geometries before the last.
NEWEST_CYCLE = 4
_PAPERS_MAX_AGE = 50


def next_geometries(settings: Settings, state: State) -> list[int]:
    """An epoch moves the walkers of its geometries once, and updates once for each batch."""
    scheduler, sites = settings.scheduler, state.sites
    epoch, batch = divmod(state.step, settings.batches)
    if batch:
        return [k for k, site in enumerate(sites) if site.last_step == state.step]
    usable = [k for k, site in enumerate(sites) if not site.failure]
    if len(usable) < scheduler.group:
        raise WfhubError("Too many geometries have failed for training to go on.")

    queue = sorted(usable, key=lambda k: (sites[k].last_step, sites[k].visits))
    if scheduler.name == "shuffled":
        rounds = min(sites[k].visits for k in usable)
        places = np.random.default_rng([settings.seed, rounds]).permutation(len(sites))
        queue.sort(key=lambda k: (sites[k].visits, places[k]))
    elif scheduler.name == "newest" and (epoch + 1) % NEWEST_CYCLE:
        queue.sort(key=lambda k: k != usable[-1])
    elif scheduler.name == "newest":
        queue.sort(key=lambda k: k not in usable[-NEWEST_CYCLE:])
    elif scheduler.name == "std" and epoch * scheduler.group >= scheduler.warmup * len(usable):
        max_age = scheduler.max_age or max(_PAPERS_MAX_AGE, 2 * len(usable) // scheduler.group)
        overdue = {k for k in queue if epoch - sites[k].last_step // settings.batches > max_age}
        queue.sort(key=lambda k: -np.inf if k in overdue else -sites[k].local_energy_std)
    return sorted(queue[: scheduler.group])


def rates_and_blends(
    settings: Settings, state: State, geometry: int, pretrained: Collection[str]
) -> tuple[dict[str, np.float32], dict[str, np.float32]]:
    """Each part's rate, and the share of its new weights in its running average."""
    optimizer, rates, blends = settings.optimizer, {}, {}
    for part in settings.parts:
        rate = optimizer.pretrained_rate if part in pretrained else optimizer.rate
        if part in settings.shared_parts and part in state.sites[geometry].specific.weights:
            # Polishing is fine-tuning from the shared weights.
            rate = optimizer.pretrained_rate
        elif part in settings.shared_parts and optimizer.shared_rate is not None:
            rate = optimizer.shared_rate
        updates = _updates(settings, state, geometry, part)
        moving = rate > 0 and part not in settings.freeze
        rates[part] = np.float32(moving * rate / (1 + updates / optimizer.decay_steps))
        blends[part] = np.float32(moving / (1 + optimizer.averaging * updates))
    return rates, blends


def implicit_time(settings: Settings, state: State, geometry: int) -> np.float32:
    """Gauss-Newton's τ. It falls as training settles, which shifts the aim to the energy.

    It keeps pace with the part that has had the fewest updates: below any part's rate, it would
    let stiff modes grow.
    """
    optimizer = settings.optimizer
    updates = min(_updates(settings, state, geometry, part) for part in settings.parts)
    return np.float32(optimizer.implicit_time / (1 + updates / optimizer.decay_steps) ** 0.5)


def _updates(settings: Settings, state: State, geometry: int, part: str) -> int:
    site = state.sites[geometry]
    if part not in settings.shared_parts:
        return site.visits
    return site.polishing_visits if part in site.specific.weights else state.step
