"""Simulated reaction times of subjects to words: two crossed factors, one with a random slope."""

import numpy as np
import pandas as pd

from skls import LinearMixedModel

rng = np.random.default_rng(0)
subject, word = np.indices((40, 30)).reshape(2, -1)
primed = rng.integers(2, size=len(subject))
time = (
    600
    + rng.normal(0, 50, 40)[subject]
    + rng.normal(0, 30, 30)[word]
    + (-25 + rng.normal(0, 20, 40)[subject]) * primed
    + rng.normal(0, 40, len(subject))
)
data = pd.DataFrame({"subject": subject, "word": word, "primed": primed, "time": time})
data = data.sample(frac=0.8, random_state=0)  # the design need not be complete

model = LinearMixedModel("time ~ primed + (primed | subject) + (1 | word)").fit(data)
print(model.summary())

subjects_only = LinearMixedModel("time ~ primed + (primed | subject)").fit(data)
print("\nDo the words differ?", model.likelihood_ratio_test(subjects_only))
print("\nThe slowest words:", model.random_effects_table(factor="word").nlargest(3, "estimate"))

# Each level that the model knows narrows the interval.
new = pd.DataFrame({"subject": [0, 0, 99, 99], "word": [0, 99, 0, 99], "primed": 1})
new[["low", "high"]] = model.predict_interval(new).round()
print("\nIntervals, where 99 is an unseen level:", new, sep="\n")
