import oracles
import pytest

import bayeshf as hf


@pytest.fixture(scope="session")
def book():
    """A fit of counts, one of amounts, the claims, and the renewals of simulated records."""
    policies, claims = hf.datasets.simulated_records(500)
    names = {"entity": "Policy", "start": "From", "end": "To", "date": "LossDate"}
    rows = hf.from_records(policies, claims, **names, as_of="2011-12-31")
    hostile = {"City": "=1+1", "Town": "T*", "Misc": "007"}
    rows, claims = (table.replace({"EntityType": hostile}) for table in (rows, claims))
    formula = "Claims ~ EntityType + s(log(Coverage)) + C(lnDeduct)"
    roles = {"entity": "Policy", "time": "Period", "exposure": "Exposure", "repeats": "shared"}
    fit = hf.Model(formula, rows, **roles, calendar="random-walk").fit("laplace", random_seed=1)
    amounts = hf.Severity("Amount ~ EntityType", claims, limit="Limit")
    severity = oracles.quietly(amounts.fit, "laplace", random_seed=1)
    renewals = rows[rows["Period"] == 2011].drop_duplicates("Policy", keep="last")
    return fit, severity, claims, renewals.assign(Period=2012, Exposure=1.0)
