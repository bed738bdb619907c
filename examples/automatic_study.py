"""The automatic filter beside the best fixed radius and inflation, on four models.

    python examples/automatic_study.py [FOLDER] [SEEDS]

The best fixed pair is found on three seeds of its own; both are then scored on others. The sweeps are kept in
FOLDER, so a second call resumes.
"""

import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

import xdarn
from xdarn import LETKF, Network, Twin
from xdarn.models import KuramotoSivashinsky, Lorenz63, Lorenz96, Lorenz96TwoScale

INFLATIONS = [1.03, 1.1, 1.2, 1.35, 1.6, 2.0]
RING, SLOW = [4, 6, 8, 11, 16], Lorenz96(36, 10.0)
climatology = cache(lambda model: xdarn.model_climatology(model, steps=50_000))


def cases():
    """Each one's name, the model of its climatology, its twin's settings and the radii to try."""
    for members, fraction, forcing in (
        (20, 0.5, 8),
        (10, 0.5, 8),
        (5, 0.5, 8),
        (10, 1, 8),
        (10, 0.25, 8),
        (10, 0.5, 6),
    ):
        twin = {
            "model": Lorenz96(forcing=forcing),
            "truth_model": Lorenz96(),
            "members": members,
            "window": 0.2,
        }
        yield (
            f"Lorenz-96: {members}, {fraction:g}, {forcing}",
            Lorenz96(),
            twin | {"network": Network(fraction)},
            RING,
        )
    for name, model, twin, error, fractions, radii in (
        ("Lorenz-63", Lorenz63(), {"window": 0.12}, 2**0.5, (1, 0.34), [4, 100]),
        (
            "Kuramoto-Sivashinsky",
            KuramotoSivashinsky(),
            {"window": 2.0},
            0.5,
            (1, 0.25),
            [11, 16, 23, 32, 45],
        ),
        ("two-scale truth", SLOW, {"truth_model": Lorenz96TwoScale(), "window": 0.1}, 0.5, (1, 0.5), RING),
    ):
        for fraction in fractions:
            settings = {"model": model, "members": 10, "network": Network(fraction, error), **twin}
            yield f"{name}: 10, {fraction:g}", model, settings, radii


def median(result):
    """With a run that overflowed counted as infinitely bad."""
    return result.rmse_analysis.fillna(np.inf).median("seed")


def main(folder="automatic-study", seeds=8):
    others = list(range(2000, 2000 + int(seeds)))
    print(
        "| model: members, fraction, forcing | best fixed | its RMSE | automatic | ratio | overflows |\n"
        + "|---" * 6
        + "|"
    )
    for k, (name, model, settings, radii) in enumerate(cases()):
        twin = Twin(LETKF(8), cycles=500, burn_in=100, climatology=climatology(model), **settings)
        over = {"filter.radius": radii, "filter.inflation": INFLATIONS}
        tried = median(xdarn.sweep(twin, over, [200, 201, 202], output=Path(folder) / f"fixed{k}"))
        best = tried.isel(tried.argmin(...))
        radius, inflation = best.radius.item(), best.inflation.item()
        guard = {"inflation": xdarn.AdaptiveInflation(), "nudging": xdarn.ResidualNudging(climatology(model))}
        fixed, automatic = (
            xdarn.sweep(replace(twin, filter=filter), seeds=others, output=Path(folder) / f"{label}{k}")
            for label, filter in (
                ("best", LETKF(radius, inflation=inflation)),
                ("auto", LETKF("auto", errors="learnt", **guard)),
            )
        )
        a, b, lost = (
            float(median(fixed)),
            float(median(automatic)),
            ", ".join(str(int(r.diverged.sum())) for r in (fixed, automatic)),
        )
        print(
            f"| {name} | {radius}, {inflation} | {a:.3f} | {b:.3f} | {b / a:.2f} | {lost} |",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
