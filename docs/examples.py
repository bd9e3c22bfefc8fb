"""The names that the examples in the docstrings use, all from a simulated book."""

import pandas as pd  # noqa: F401

import bayeshf as hf

policies, claims = hf.datasets.simulated_records(300)
layout = {"entity": "Policy", "start": "From", "end": "To", "date": "LossDate"}
rows = hf.from_records(policies, claims, **layout, as_of="2011-12-31")
rows["Earned"] = rows.Premium * rows.Exposure
past, later = rows[rows.Period < 2011], rows[rows.Period == 2011]
renewals = later.drop_duplicates("Policy", keep="last").assign(Exposure=1.0)

roles = {"entity": "Policy", "time": "Period", "exposure": "Exposure", "repeats": "shared"}
model = hf.Model("Claims ~ EntityType + log(Coverage)", past, **roles, calendar="random-walk")
fit = model.fit("laplace", random_seed=1)

earlier = claims.LossDate < "2011"
amounts = hf.Severity("Amount ~ EntityType", claims[earlier], limit="Limit")
severity = amounts.fit("laplace", random_seed=1)
costs = hf.checks.holdout_costs(
    fit, later, claims[~earlier], severity, current="Earned", date="LossDate"
)

study = hf.study(
    policies,
    claims=claims,
    **layout,
    as_of="2011-12-31",
    formula="Claims ~ EntityType",
    severity_formula="Amount ~ 1",
    limit="Limit",
    variance="constant",
    method="laplace",
)
