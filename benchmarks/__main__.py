import argparse
import functools

from . import (
    accuracy,
    cluster,
    coverage,
    headline,
    instruments,
    quadrature,
    scale,
    spatial,
    speed,
    startup,
)
from .measure import markdown

SUITES = {
    "headline": headline.run,
    **{name: functools.partial(speed.run, name) for name in speed.SUITES},
    "sur-grid": speed.run_grid,
    "startup": startup.run,
    "factors-scale": scale.run,
    "spatial": spatial.run,
    "rows-scale": scale.run_rows,
    "accuracy": accuracy.run,
    "coverage": coverage.run,
    "iv-coverage": instruments.run_coverage,
    "quadrature": quadrature.run,
    "cluster": cluster.run,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Print the benchmarks as Markdown tables.")
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; by default all")
    chosen = parser.parse_args().suites or SUITES
    if unknown := set(chosen) - set(SUITES):
        parser.error(f"no such suite: {', '.join(sorted(unknown))}")
    for name in chosen:
        for title, table in SUITES[name]():
            print(f"\n{title}\n\n{markdown(table)}", flush=True)
