"""Reproduce the paper's numerical example: python -m experiments.paper --out DIR."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
import pooch
from rich.console import Console
from rich.table import Table

import jaxmm

from . import paper_figures as figures
from .data import data_folder
from .data.download import DataError
from .data.folder import provide_file
from .data.sources import BASE_URL, read_sources
from .paper_study import ESTIMATORS, SEEDS, SNR, History, Score, Study

# For each estimator, its score without noise and with it.
Scores = dict[str, tuple[Score, Score]]


def _stability(model: jaxmm.StateSpace) -> str:
    parts = np.real(np.asarray(model.poles()))
    if parts.max() < 0:
        return "stable"
    return f"{np.sum(parts >= 0)} unstable poles, real part up to {parts.max():.2f}"


def claims(study: Study, history: History, scores: Scores) -> Table:
    """What the paper says, beside what is measured."""
    swapped = np.linalg.norm(np.subtract(study.record.swapped(), study.exact.swapped))
    late, (clean, noisy) = history.times > 25, scores["least_squares"]
    direct, two_sided = history.direct_errors, history.two_sided_errors
    table = Table("The paper", "Measured", title="Claims", show_lines=True)
    for row in (
        ("The error in ΥB is below 1e-6 at 25 s", f"{swapped:.1e}"),
        (
            "The errors in CΠ and ΥΠ are near zero after 25 s",
            f"at most {direct[late].max():.1e} and {two_sided[late].max():.1e}; "
            f"at 40 s, {direct[-1]:.1e} and {two_sided[-1]:.1e}",
        ),
        (
            "A window of full rank will do",
            f"with 20 snapshots, ΥΠ is off by {history.smallest_window_error:.2f}",
        ),
        (
            "The model matches at both sets of points",
            f"to {clean.miss:.1e} of the peak gain; from exact moments, to "
            f"{study.miss(study.exact_model):.0e}",
        ),
        (
            "Estimating (ΥΠ)⁻¹ directly is more precise",
            f"its model matches to {scores['inverse'][0].miss:.1e}",
        ),
        (
            f"At {SNR:g} dB the match is still good",
            f"to {noisy.miss:.3f} of the peak gain (median of {SEEDS} seeds)",
        ),
        ("Nothing is said of stability", _stability(study.exact_model)),
    ):
        table.add_row(*row)
    return table


def comparison(scores: Scores) -> Table:
    """The estimators side by side."""
    noisy = f"{SNR:g} dB"
    columns = "ΥΠ", "miss", f"ΥΠ, {noisy}", f"miss, {noisy}"
    table = Table("Estimator", *columns, title="Error in ΥΠ, and miss at the points")
    for name, both in scores.items():
        numbers = [x for score in both for x in (score.two_sided_error, score.miss)]
        table.add_row(name, *(f"{number:.2g}" for number in numbers))
    return table


def reproduce(plant: jaxmm.StateSpace, out: Path, console: Console) -> None:
    """Print the claims and the comparison, and draw the four figures into `out`."""
    study = Study(plant)
    out.mkdir(parents=True, exist_ok=True)
    history, records = study.history(), study.noisy_records()
    scores = {
        name: (study.score(name, [study.record]), study.score(name, records))
        for name in ESTIMATORS
    }
    console.print(claims(study, history, scores), comparison(scores))
    best = jaxmm.reduce(plant, study.points.order, on_axis=True)
    console.print(
        f"Optimized points on the axis: {_stability(best.model)}, "
        f"relative H2 error {best.error:.4f}"
    )
    clean, noisy = scores["least_squares"]
    drawn = {
        "errors.png": figures.errors_over_time(history),
        "surface.png": figures.magnitude_surface(study, history),
        "bode.png": figures.bode(study, clean.model, noisy.model),
        "points.png": figures.points_compared(study, best),
    }
    for name, figure in drawn.items():
        figure.savefig(out / name, dpi=150)
        print(f"Wrote {out / name}")


def _building(cache: Path | None, base_url: str) -> Path:
    """build.mat in `cache`, in the data folder, or else in the user's cache."""
    source = next(s for s in read_sources() if s.name == "slicot/build.mat")
    if cache is None and (data_folder() / source.name).exists():
        return data_folder() / source.name
    folder = cache or Path(pooch.os_cache("jaxmm"))
    try:
        return provide_file(folder, source._replace(name="build.mat"), base_url)
    except DataError as error:
        raise jaxmm.InputError(f"{error} Or give build.mat as --data.") from error


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the example, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="build.mat; downloaded if left out")
    parser.add_argument("--cache", type=Path, help="the folder that keeps the download")
    parser.add_argument("--base-url", default=BASE_URL, help="where to download from")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="PNG folder")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    try:
        plant = jaxmm.load(options.data or _building(options.cache, options.base_url))
        if not isinstance(plant, jaxmm.StateSpace):
            raise jaxmm.InputError("The file holds no matrices. Give build.mat.")
        reproduce(plant, options.out, Console())
    except (jaxmm.InputError, jaxmm.ReductionError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, jaxmm.InputError) else 1
    except OSError as error:
        print(f"error: {error}. Give --out a folder you can write to.", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
