"""A function that is given PyMC's draws in place of a fit says how to make one."""

import inspect

import oracles
import pytest
import xarray as xr

import bayeshf as hf

FUNCTIONS = [getattr(owner, name) for owner in (hf.checks, hf.plots) for name in owner.__all__]


@pytest.mark.parametrize(
    "function", [each for each in FUNCTIONS if "fit" in inspect.signature(each).parameters]
)
def test_a_check_or_plot_names_from_idata(function):
    parameters = inspect.signature(function).parameters.values()
    required = {each.name: None for each in parameters if each.default is each.empty}
    with pytest.raises(hf.DataError, match="from_idata"):
        function(**required | {"fit": xr.DataTree()})


def test_compare_and_severity_name_from_idata(train, test):
    with pytest.raises(TypeError, match="from_idata"):
        hf.compare({"one": xr.DataTree()})
    fit = oracles.model(train).fit("mle")
    for method in (fit.premiums, fit.total, fit.tariff, fit.predict):
        with pytest.raises(hf.DataError, match="from_idata"):
            method(test, severity=xr.DataTree())
