"""Small unbalanced designs, many of whose optima lie on the boundary."""

import numpy as np
import pandas as pd

# A term is a factor and the columns of its effects. `a` and `b` are crossed, `room` lies in `a`,
# `desk` in `room`, and `room` and `shift` are crossed within `a`.
TERMS = {
    "nested": [("a", ["1"]), ("room", ["1"])],
    "three deep": [("a", ["1"]), ("room", ["1"]), ("desk", ["1"])],
    "crossed": [("a", ["1"]), ("b", ["1"])],
    "crossed in blocks": [("a", ["1"]), ("room", ["1"]), ("shift", ["1"])],
    "partly crossed": [("a", ["1"]), ("room", ["1"]), ("b", ["1"])],
    "crossed slopes": [("a", ["1", "x"]), ("b", ["1", "x"])],
    "nested slopes": [("a", ["1", "x"]), ("room", ["1", "w"])],
    "split terms": [("a", ["1"]), ("a", ["x"]), ("b", ["1"])],
    "blocks of one factor": [("a", ["1", "x"]), ("a", ["w"])],
    "three effects": [("a", ["1", "x", "w"]), ("b", ["1"])],
}
NESTED = ["nested", "three deep", "crossed in blocks", "nested slopes", "blocks of one factor"]


def formula_of(terms):
    bars = [f"({'' if '1' in own else '0 + '}{' + '.join(own)} | {g})" for g, own in terms]
    return " + ".join(["y ~ x + w", *bars])


def columns_of(data, names):
    return data.assign(**{"1": 1.0})[names].to_numpy()


def simulate(terms, seed, deviations=(0.0, 0.2, 1.0, 3.0), noise=1.0):
    """Each effect's deviation is drawn from `deviations`."""
    rng = np.random.default_rng(seed)
    n, n_a, n_b = rng.integers(90, 160), rng.integers(5, 10), rng.integers(4, 12)
    a = rng.choice(n_a, n, p=rng.dirichlet(np.full(n_a, 3.0)))
    room = 3 * a + rng.integers(3, size=n)
    data = pd.DataFrame(
        {
            "a": a,
            "b": rng.choice(n_b, n, p=rng.dirichlet(np.full(n_b, 3.0))),
            "room": room,
            "desk": 2 * room + rng.integers(2, size=n),
            "shift": 2 * a + rng.integers(2, size=n),
            "x": rng.normal(1, 1, n),
            "w": rng.normal(size=n),
            "weight": rng.uniform(0.3, 3, n),
        }
    )
    y = 2 + data.x - data.w + noise * rng.normal(size=n)
    for factor, names in terms:
        effects = rng.normal(size=(60, len(names))) * rng.choice(deviations, len(names))
        y += (columns_of(data, names) * effects[data[factor]]).sum(axis=1)
    return data.assign(y=y)


def numbered(seed):
    """Formula, data, method and weights of one of the designs that lme4 has fitted."""
    terms = list(TERMS.values())[seed % 10]
    data = simulate(terms, seed)
    weights = data.weight if seed // 10 % 3 == 0 else None
    return formula_of(terms), data, "ml" if seed // 10 % 2 else "reml", weights
