import jax
import numpy as np
import pytest
from helpers import resolved
from hypothesis import given
from hypothesis import strategies as st

from wfhub.ansatz.model import Ansatz
from wfhub.orbitals.system import placeholder_system
from wfhub.training.schedule import implicit_time, next_geometries, rates_and_blends
from wfhub.training.settings import Settings
from wfhub.training.state import Learned, Site, State

NOTHING = Learned({}, {}, {})


def visits(spreads, steps, **settings):
    settings, order = Settings(**settings), []
    state = State(0, NOTHING, tuple(Site(NOTHING, None, local_energy_std=x) for x in spreads))
    for step in range(1, steps + 1):
        order.append(next_geometries(settings, state))
        for k in order[-1]:
            state = state.with_site(k, last_step=step, visits=state.sites[k].visits + 1)
        state = state._replace(step=step)
    return np.array(order)


@pytest.mark.parametrize("name", ["round_robin", "shuffled"])
@given(st.integers(1, 7), st.integers(1, 7), st.integers(1, 30))
def test_turns_are_fair_for_any_group(name, geometries, group, steps):
    scheduler = {"name": name, "group": min(group, geometries)}
    order = visits([1] * geometries, steps, scheduler=scheduler)
    assert np.ptp(np.bincount(order.ravel(), minlength=geometries)) <= 1


def test_each_shuffled_round_has_an_order_of_its_own_that_the_seed_fixes():
    def rounds(seed):
        return visits([1] * 9, 27, seed=seed, scheduler={"name": "shuffled"}).reshape(3, 9).tolist()

    assert rounds(0) == rounds(0)
    assert len({tuple(order) for order in rounds(0) + rounds(1)}) == 6


def test_the_std_rule_warms_up_then_takes_the_noisiest_until_another_is_overdue():
    order = visits([0.1, 0.3, 0.2], 14, scheduler={"name": "std", "warmup": 2, "max_age": 5})
    assert order.ravel().tolist() == [0, 1, 2, 0, 1, 2, 1, 1, 1, 1, 0, 1, 2, 1]


def test_the_age_limit_grows_with_the_geometries():
    counts = np.bincount(visits(range(60), 400, scheduler={"name": "std", "warmup": 1}).ravel())
    assert counts[-1] > 100
    assert counts.min() >= 3


def test_an_epoch_stays_with_its_geometry():
    assert visits([1, 1], 9, walkers=2048, batches=4).ravel().tolist() == [0] * 4 + [1] * 4 + [0]


def test_newest_keeps_the_few_before_it_in_training():
    counts = np.bincount(visits([1] * 6, 24, scheduler={"name": "newest"}).ravel())
    assert counts.tolist() == [0, 0, 2, 2, 2, 18]


def test_each_kind_of_part_has_its_rate():
    optimizer = {"rate": 0.4, "pretrained_rate": 0.2, "shared_rate": 0.1, "decay_steps": 10}
    settings = Settings(sharing=75, freeze="backflow", optimizer=optimizer)
    state = State(30, NOTHING, (Site(NOTHING, None, visits=10),))
    rates = rates_and_blends(settings, state, 0, {"embedding", "jastrow"})[0]
    assert rates == pytest.approx({"embedding": 0.025, "backflow": 0, "jastrow": 0.1, "heads": 0.2})


@pytest.mark.parametrize("sharing", ["none", "75", "95", "all"])
@given(st.integers(0, 10_000), st.integers(1, 100), st.none() | st.integers(0, 100))
def test_the_implicit_time_stays_above_every_rate(sharing, updates, geometries, polishing):
    settings = resolved(sharing=sharing, optimizer={"name": "gauss-newton"})
    own = {p: {} for p in settings.parts if polishing is not None or p not in settings.shared_parts}
    shared = Learned({part: {} for part in settings.shared_parts}, {}, {})
    site = Site(Learned(own, {}, {}), None, visits=updates, polishing_visits=polishing or 0)
    state = State(updates * geometries, shared, (site,))
    rates = rates_and_blends(settings, state, 0, ())[0]
    assert max(rates.values()) < 0.7 * implicit_time(settings, state, 0)


@pytest.mark.parametrize(
    ("sharing", "count"), [("none", 0), (75, 83_673), ("95", 105_920), (["shift"], 13_684)]
)
def test_sharing_levels_hold_the_papers_weights(sharing, count):
    settings = Settings(sharing=sharing, ansatz={"preset": "paper"})
    shapes = Ansatz(settings.ansatz).shapes(placeholder_system())
    assert set(shapes) == set(settings.parts)
    assert sum(x.size for x in jax.tree.leaves([shapes[p] for p in settings.shared_parts])) == count
