"""Where the control experiments save their figures."""

from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from jaxepi._files import atomic_path

OUTPUT = Path(__file__).parents[1] / "output" / "control"


def save(picture: Figure, name: str) -> None:
    OUTPUT.mkdir(parents=True, exist_ok=True)
    with atomic_path(OUTPUT / f"{name}.png") as scratch:
        picture.savefig(scratch, dpi=110)
    plt.close(picture)
    print(f"\nWrote {OUTPUT / name}.png")
