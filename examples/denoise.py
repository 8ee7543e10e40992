"""Learn a dictionary from a noisy picture's own patches, and denoise the picture.

It needs scikit-learn and Pillow for the picture. `python -m examples.denoise out.png`
also draws the result, with matplotlib.
"""

import sys
from collections.abc import Sequence

import numpy as np
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction import image

import jsp

SIDE, ATOMS, S = 8, 128, 3
NOISE, SAMPLES, ROUNDS = 0.1, 5000, 12


def centred_patches(picture: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every patch as a column, less its mean, and the means."""
    patches = image.extract_patches_2d(picture, (SIDE, SIDE)).reshape(-1, SIDE**2).T
    return patches - patches.mean(axis=0), patches.mean(axis=0)


def learn(signals: np.ndarray, dictionary: np.ndarray) -> np.ndarray:
    """Code the signals and refit the atoms, in turns (Engan, Aase and Husøy 1999)."""
    for _ in range(ROUNDS):
        codes = np.asarray(jsp.encode(dictionary, signals, S))
        misfit = (signals - dictionary @ codes) @ codes.T
        # As a correction, the fit leaves an atom that no signal uses as it is.
        dictionary = dictionary + misfit @ np.linalg.pinv(codes @ codes.T, 1e-6)
        dictionary /= np.linalg.norm(dictionary, axis=0)
    return dictionary


def denoise(noisy: np.ndarray, dictionary: np.ndarray) -> np.ndarray:
    """Replace each patch by its sparse fit, and average where patches overlap."""
    patches, means = centred_patches(noisy)
    fits = dictionary @ np.asarray(jsp.encode(dictionary, patches, S))
    fits *= patches.std(axis=0) > 1.1 * NOISE  # The other patches hold only noise.
    squares = (fits + means).T.reshape(-1, SIDE, SIDE)
    return image.reconstruct_from_patches_2d(squares, noisy.shape)


def draw(pictures: dict[str, np.ndarray], dictionary: np.ndarray, file: str) -> None:
    import matplotlib.pyplot as plt

    tiles = dictionary.T.reshape(8, -1, SIDE, SIDE) / np.abs(dictionary).max() + 0.5
    tiles = np.pad(tiles, [(0, 0), (0, 0), (0, 1), (0, 1)], constant_values=1)
    panels = pictures | {"the learnt atoms": np.hstack(np.hstack(tiles))}
    widths = [panel.shape[1] / panel.shape[0] for panel in panels.values()]
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.1), width_ratios=widths)
    for ax, (title, panel) in zip(axes, panels.items(), strict=True):
        ax.imshow(panel, cmap="gray", vmin=0, vmax=1)
        ax.set_title(title)
        ax.set_axis_off()
    figure.tight_layout()
    figure.savefig(file, dpi=100)


def main(files: Sequence[str] = ()) -> None:
    rng = np.random.default_rng(0)
    clean = load_sample_image("china.jpg")[40:240, 100:340].mean(axis=2) / 255
    noisy = np.float32(clean + NOISE * rng.standard_normal(clean.shape))
    signals = rng.choice(centred_patches(noisy)[0], SAMPLES, replace=False, axis=1)
    start = signals[:, :ATOMS] / np.linalg.norm(signals[:, :ATOMS], axis=0)
    dictionary = learn(signals, start)
    pictures = {
        "noisy": noisy,
        "with patches as atoms": denoise(noisy, start),
        "with learnt atoms": denoise(noisy, dictionary),
    }
    titles = [
        f"{name}: {-10 * np.log10(np.mean((picture - clean) ** 2)):.1f} dB"
        for name, picture in pictures.items()
    ]
    print("Peak signal-to-noise ratio", *titles, sep="\n")
    first, _, last = zip(titles, pictures.values(), strict=True)
    for file in files:
        draw(dict([first, last]), dictionary, file)


if __name__ == "__main__":
    main(sys.argv[1:])
