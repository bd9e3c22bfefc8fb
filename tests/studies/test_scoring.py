"""The verdict on which class is the best."""

import pandas as pd
import pytest

from bayeshf.studies.scoring import judge


@pytest.mark.parametrize(
    ("gap", "error", "converged", "entities", "expected"),
    [
        (20, 5, "ab", 500, ("a", True)),
        (20, 11, "ab", 500, ("a", False)),
        (3, 0.1, "ab", 500, ("a", False)),
        (20, 5, "ab", 9, ("a", False)),
        (20, 5, "b", 500, ("b", False)),
    ],
)
def test_a_class_is_best_only_beyond_noise(gap, error, converged, entities, expected):
    table = pd.DataFrame({"elpd": [-100, -100 - gap], "dse": [0, error]}, ["a", "b"])
    leader, verdict = judge(table, {name: name in converged for name in "ab"}, entities)
    assert (leader, "is the best" in verdict) == expected
