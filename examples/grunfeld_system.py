"""Five firms' investment as a system: one shock hits them all, so a joint fit is more precise."""

import pandas as pd

from skls import SURRegressor
from skls.datasets import load_grunfeld

firms = ["General Motors", "Chrysler", "General Electric", "Westinghouse", "US Steel"]
wide = load_grunfeld().frame.pivot(index="year", columns="firm")
X = pd.DataFrame({f"{f} {name}": wide[name, f] for f in firms for name in ("value", "capital")})
Y = wide["invest"][firms]
equations = {firm: [f"{firm} value", f"{firm} capital"] for firm in firms}

model = SURRegressor(equations).fit(X, Y)
print(model.summary())
print("\nAre the errors uncorrelated?", model.breusch_pagan_test())

separate = SURRegressor(equations, sigma_structure="diagonal").fit(X, Y)
ratios = model.summary().table.std_error / separate.summary().table.std_error
print(f"Standard errors are {ratios.mean():.0%} of those from separate regressions.")

first = (firms[0], f"{firms[0]} value")
same_slope = [({first: 1, (firm, f"{firm} value"): -1}, 0) for firm in firms[1:]]
print("Do all firms respond alike to their value?", model.wald_test(same_slope))
