"""What does an electron's embedding know? A linear probe for its repulsion by the others."""

import jax
import numpy as np

import wfhub


def main(molecule: str = "H6", samples: int = 2048) -> float:
    psi = wfhub.load_base("h6-shared").attach(molecule)
    x = psi.sample(samples)
    embeddings = np.asarray(jax.vmap(psi.embed)(x))  # (samples, electrons, width)

    gaps = np.linalg.norm(x[:, :, None] - x[:, None], axis=-1)
    # Softened, or a few close pairs would decide the fit.
    repulsions = (1 / np.sqrt(1 + gaps**2)).sum(-1) - 1

    def explained(features: np.ndarray) -> float:
        """The share of the variance, on samples that the fit has not seen."""
        design = np.concatenate([features, np.ones_like(features[..., :1])], -1)
        fitted, unseen = (half.reshape(-1, design.shape[-1]) for half in np.split(design, 2))
        known, wanted = (half.ravel() for half in np.split(repulsions, 2))
        misses = unseen @ np.linalg.lstsq(fitted, known)[0] - wanted
        return 1 - (misses**2).mean() / wanted.var()

    distances = np.linalg.norm(x[:, :, None] - psi.molecule.coords, axis=-1)
    print(f"From the distances to the nuclei: {explained(distances):.0%}")
    print(f"From the embedding: {explained(embeddings):.0%}")
    return explained(embeddings) - explained(distances)


if __name__ == "__main__":
    main()
