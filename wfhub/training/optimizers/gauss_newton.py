"""Gauss-Newton: an implicit step in imaginary time, which stiff core electrons cannot upset.

It solves (1 + τ (H - E)) δψ = (H - E) ψ at the walkers, for the weights' direction and around the
last one. Of the many solutions it takes the one that disturbs earlier walkers least.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import traverse_util
from jaxtyping import Array, Float

from wfhub.ansatz.model import PerWalker, Weights, count_weights
from wfhub.ansatz.paths import Path, from_layers, to_layers
from wfhub.runtime.devices import AXIS, mean_over_group
from wfhub.runtime.fusion import combined, long_product, settle
from wfhub.training.optimizers.least_norm import least_norm
from wfhub.training.optimizers.metric import Recent, Tug, Whitening, solve_beside_recent
from wfhub.training.optimizers.optimizer import Batch, Optimizer, layer_shapes
from wfhub.training.optimizers.responses import ROWS

# Rows near a node are huge. None counts for more than this many times the median.
_LONGEST_ROW = 10.0
# The damping among the walkers, as a share of a row's mean square.
_SLACK = 0.07
_FACTOR_MEMORY = 0.9
# The whitening is renewed in each of the first so many steps, and then once in so many.
PERIOD = 32
# The factors are only updated in this many steps before that.
_LEAD = 8
_FEWEST_LEADING = 512


class GaussNewton(Optimizer):
    need = ROWS

    def init(self, weights: Weights) -> dict[str, Any]:
        history = self.settings.history
        state: dict[Path, Array] = {(part, "steps"): jnp.zeros((), jnp.int32) for part in weights}
        for path, (inputs, outputs) in layer_shapes(weights).items():
            shapes = dict.fromkeys(("direction", "scales"), (inputs, outputs))
            shapes |= dict.fromkeys(("inputs", "input_basis"), (inputs, inputs))
            shapes |= dict.fromkeys(("outputs", "output_basis"), (outputs, outputs))
            state |= {(*path, name): jnp.zeros(shape) for name, shape in shapes.items()}
        for part in weights if history else ():
            state[part, "rows"] = jnp.zeros((history, self._leading(count_weights(weights[part]))))
            state[part, "products"] = jnp.zeros((history, history))
        return traverse_util.unflatten_dict(state)

    def change(
        self, state: dict[str, Any], weights: Weights, batch: Batch, rates: dict[str, Array]
    ) -> tuple[Weights, dict[str, Any]]:
        old = traverse_util.flatten_dict(state)
        rows = dict(sorted(traverse_util.flatten_dict(batch.evidence.layers).items()))
        rows |= {path: rows[path] * mask for path, mask in self.masks(weights).items()}
        pull = self.pull(weights, rates)
        damping = self.settings.damping + (pull.stiffness if pull else 0)
        layers = {part: [path for path in rows if path[0] == part] for part in sorted(weights)}
        trust = _trust(sum((row**2).sum((1, 2)) for row in rows.values()), batch.importance)
        rows = {path: _normalised(row, trust, batch.evidence.norm) for path, row in rows.items()}
        new: dict[Path, Array] = {}
        # Scaling a part's step afterwards would undo what the parts cancel of each other.
        rate, whitenings, recent = jnp.max(jnp.array([*rates.values(), 1e-30])), {}, {}
        leading = {}
        rate = mean_over_group(rate) if self.pooled else rate
        for part, paths in layers.items():
            steps = old[part, "steps"]
            is_due, new[part, "steps"] = _is_due(steps), steps + 1
            new |= self._factors(steps, old, {path: rows[path] for path in paths}, trust)
            for path, whitening in self._whitenings(is_due, old, new, paths, damping).items():
                new |= {(*path, name): x for name, x in whitening._asdict().items()}
                scales = whitening.scales * jnp.sqrt(rates[part] / rate)
                whitenings[path] = whitening._replace(scales=scales)
            if self.settings.history:
                # Rows in the last whitening mean nothing in the new one.
                recent[part] = Recent(old[part, "rows"], old[part, "products"] * ~is_due)
                damped = jnp.concatenate([new[*path, "scales"].ravel() for path in paths])
                leading[part] = jnp.sort(jnp.argsort(damped)[: self._leading(len(damped))])

        carried = {path: self.settings.memory * old[*path, "direction"] for path in rows}
        explained = sum(row.reshape(len(row), -1) @ carried[p].ravel() for p, row in rows.items())
        white = {
            part: jnp.concatenate([whitenings[path].rows(rows[path]) for path in paths], 1)
            for part, paths in layers.items()
        }
        trust = _trust(sum((x**2).sum(1) for x in white.values()), batch.importance)
        white = {part: _centred(x, trust) for part, x in white.items()}
        targets = _centred(batch.residuals - explained, trust)
        tug = None
        if pull:
            # The rows' squares are summed, so the penalty counts once for each walker.
            walkers, slopes = len(targets) * jax.lax.axis_size(AXIS), to_layers(pull.gradient)
            pulls = {
                part: walkers
                * jnp.concatenate([whitenings[x].rows(slopes[x][None])[0] for x in paths])
                for part, paths in layers.items()
            }
            tug = Tug(pulls, walkers * pull.stiffness / damping)
        if recent:
            solution, recent = solve_beside_recent(white, leading, targets, recent, _SLACK, tug)
        else:
            solution = self._solved_afresh(white, targets, tug)
        for part, remembered in recent.items():
            # What the next step would forget need not go into a checkpoint.
            is_spent = _is_due(new[part, "steps"])
            new |= {(part, k): jnp.where(is_spent, 0, x) for k, x in remembered._asdict().items()}

        moves = {}
        for part, paths in layers.items():
            ends = np.cumsum([carried[path].size for path in paths])
            for path, piece in zip(paths, jnp.split(solution[part], ends[:-1]), strict=True):
                new[*path, "direction"] = carried[path] + whitenings[path].direction(piece)
                moves[path] = rate * (rates[part] > 0) * new[*path, "direction"]
        change = from_layers(moves, weights)
        change = self.limited(change, optax.tree.vdot(change, change))
        return change, traverse_util.unflatten_dict(new)

    def to_check(self, state: dict[str, Any]) -> Any:
        """The state is large, and whatever is not finite in it also reaches the change."""
        return ()

    def _factors(
        self, steps: Array, old: dict[Path, Array], rows: dict[Path, Array], trust: PerWalker
    ) -> dict[Path, Array]:
        """Running means of each layer's row times its transpose, in either order."""
        before = {(*path, x): old[*path, x] for path in rows for x in ("inputs", "outputs")}

        def updated() -> dict[Path, Array]:
            own = {}
            for path, row in rows.items():
                row *= trust[:, None, None]
                own[*path, "inputs"] = long_product("wio,wjo->ij", row, row, "w") / len(row)
                own[*path, "outputs"] = long_product("wio,wip->op", row, row, "w") / len(row)
            means = traverse_util.flatten_dict(self.averaged(traverse_util.unflatten_dict(own)))
            # At first the rows change fast, so the memory starts short.
            blend = jnp.maximum(1 - _FACTOR_MEMORY, 2 / (2 + steps)).astype(trust.dtype)
            return dict(optax.incremental_update(means, before, blend))

        if self.pooled:  # a group's geometries may be at different steps, and must all take part
            return updated()
        return jax.lax.cond((steps < PERIOD) | (-steps % PERIOD < _LEAD), updated, lambda: before)

    def _whitenings(
        self,
        is_due: Array,
        old: dict[Path, Array],
        factors: dict[Path, Array],
        paths: list[Path],
        damping: Any,
    ) -> dict[Path, Whitening]:
        return jax.lax.cond(
            is_due,
            lambda: {
                path: Whitening.of(factors[*path, "inputs"], factors[*path, "outputs"], damping)
                for path in paths
            },
            lambda: {
                path: Whitening(*(old[*path, x] for x in Whitening._fields)) for path in paths
            },
        )

    def _leading(self, weights: int) -> int:
        """How many of a part's coordinates the history holds."""
        return max(min(weights, _FEWEST_LEADING), round(self.settings.history_share * weights))

    def _solved_afresh(
        self, white: dict[str, Array], targets: PerWalker, tug: Tug | None
    ) -> dict[str, Array]:
        joined, sizes = jnp.hstack(list(white.values())), {p: x.shape[1] for p, x in white.items()}
        length = jnp.sqrt(jax.lax.pmean((joined**2).sum(1).mean(), AXIS) + 1e-30)
        slack: Any = _SLACK + tug.stiffness / length**2 if tug else _SLACK
        if tug:
            shift = jnp.concatenate(list(tug.gradient.values())) / (slack * length**2)
            targets -= joined @ shift
        solution = least_norm(joined / length, targets / length, slack, 0.0, sizes, self.pooled)
        solution = solution + shift if tug else solution
        pieces = jnp.split(solution, np.cumsum(list(sizes.values()))[:-1])
        return dict(zip(white, pieces, strict=True))


def _is_due(steps: Array) -> Array:
    return (steps < PERIOD) | (steps % PERIOD == 0)


def _trust(squared_lengths: Any, importance: PerWalker) -> PerWalker:
    """The factor of each walker's row."""
    squared_lengths *= importance
    everyone = jax.lax.all_gather(squared_lengths, AXIS, tiled=True)
    longest = _LONGEST_ROW**2 * jnp.median(everyone) + 1e-30
    return jnp.sqrt(importance * longest / jnp.maximum(squared_lengths, longest))


def _normalised(
    rows: Float[Array, "walkers inputs outputs"], trust: PerWalker, of_norm: PerWalker
) -> Float[Array, "walkers inputs outputs"]:
    """Without the part that only changes the norm of ψ."""
    shares = trust**2
    total, norm, weight = jax.lax.psum(
        (combined(shares, rows), shares @ of_norm, shares.sum()), AXIS
    )
    # The two sums are alike, unless the energy has just fallen far.
    return rows - of_norm[:, None, None] * settle(total / jnp.maximum(norm, weight / 2))


def _centred(x: Float[Array, "walkers *shape"], trust: PerWalker) -> Float[Array, "walkers *shape"]:
    """Less its mean, and weighted by `trust`."""
    total, weight = jax.lax.psum((combined(trust**2, x), trust @ trust), AXIS)
    return (x - total / weight) * trust.reshape(-1, *[1] * (x.ndim - 1))
