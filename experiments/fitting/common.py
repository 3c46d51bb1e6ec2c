"""What the fitting scripts share."""

import argparse
from pathlib import Path

from jaxepi._presentation.plots import save_plot

ROOT = Path(__file__).parents[2]
SEIR = Path(__file__).parent / "models" / "seasonal_seir.toml"
SCHOOL = ROOT / "tests" / "models" / "boarding_school.toml"


def data_path(description: str | None) -> Path:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("path", type=Path, help="the published data file")
    return parser.parse_args().path


def draw(result: object, name: str) -> None:
    path = ROOT / "experiments" / "output" / "fitting" / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    save_plot(result, path)
    print(f"Wrote {path}")
