"""Which layers of a base carry over to a new molecule? Each is drawn afresh in turn."""

from matplotlib.figure import Figure

import wfhub

LAYERS = (
    "embedding/nuclei",
    "embedding/sender0",
    "embedding/update*",
    "backflow/hidden",
    "backflow/factors",
    "jastrow/*",
)


def main(molecule: str = "H4", layers: tuple = LAYERS, steps: int = 32, bar: float = 1e-4) -> list:
    start = wfhub.load_base("h6-shared").attach(molecule)
    budget = {"steps": steps, "eval_samples": 256}
    whole = wfhub.finetune(start, **budget).wavefunction

    losses = []
    for pattern in layers:
        partial = wfhub.finetune(start, reinit=[pattern], **budget).wavefunction
        # Two plain evaluations would need hundreds of times as many samples for this bar.
        losses.append(whole.energy_difference(partial, precision=bar))
        print(f"{pattern}: {1000 * losses[-1].value:.2f} +/- {1000 * losses[-1].error:.2f} mHa")

    figure = Figure(layout="constrained")
    axes = figure.subplots()
    axes.barh(layers, [1000 * x.value for x in losses], xerr=[1000 * x.error for x in losses])
    axes.set_xlabel("energy lost by drawing it afresh (mHa)")
    axes.set_title(f"{molecule} after {steps} steps from h6-shared, with one seed")
    figure.savefig("which_layers.png")
    return losses


if __name__ == "__main__":
    main()
