"""Guards on the modules that lean on what a library does not document."""

import dataclasses
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import oracles
import pytensor.tensor as pt
import pytest
from nutpie.compile_pymc import CompiledPyMCModel
from pytensor import function
from pytensor.link.numba.dispatch import numba_funcify

import bayeshf as hf
from bayeshf.core.linking import linked
from bayeshf.inference import nutpie_bridge
from bayeshf.inference.whitening import Reparameterisation

NUTPIE = "nutpie has changed: fix bayeshf/inference/nutpie_bridge.py."
FIT = """
import sys, bayeshf as hf
data = hf.datasets.simulated_portfolio(77)
model = hf.Model("Claims ~ log(Coverage)", data, entity="Policy", time="Year", variance="bounded")
print(model.fit("mle").loglik, "bayeshf.likelihood.numba_bridge" in sys.modules, hf.__file__)
"""


def test_nutpies_compiled_model_has_the_fields_that_we_fill():
    ours = {"compiled_logp_func", "compiled_expand_func", "initial_point_func", "shared_data"}
    ours |= {"shared_var_keys", "user_data", "n_expanded", "shape_info", "logp_func"}
    ours |= {"expand_func", "dims", "_n_dim", "_shapes", "_coords"}
    fields = dataclasses.fields(CompiledPyMCModel)
    required = {field.name for field in fields if field.default is dataclasses.MISSING}
    assert required <= ours <= {field.name for field in fields}, NUTPIE


@pytest.mark.parametrize("permanent", [False, True])
def test_nutpie_sees_the_density_that_python_does(permanent):
    import nutpie

    rows = oracles.rich()
    lasting = oracles.model(
        rows, formula="y ~ x + (1 | id)", calendar="random-walk", repeats="shared"
    )
    spec = (lasting if permanent else oracles.full_model(rows)).spec
    posterior = Reparameterisation(spec.posterior, spec.gaussian)
    model = nutpie_bridge.model(posterior)
    assert isinstance(model, CompiledPyMCModel)
    options = {"draws": 5, "tune": 20, "chains": 1, "seed": 1, "progress_bar": False}
    trace = nutpie.sample(model, store_gradient=True, **options)
    values, gradients = posterior.many(trace.posterior["z"].values[0])
    np.testing.assert_allclose(trace.sample_stats["logp"][0], values, 1e-10, err_msg=NUTPIE)
    np.testing.assert_allclose(
        trace.sample_stats["gradient"][0], gradients, 0, 1e-8, err_msg=NUTPIE
    )


def test_pytensor_hands_over_a_graph_as_a_python_function():
    x = pt.dvector()
    compiled = numba_funcify(function([x], [x[::-1]], mode="NUMBA").maker.fgraph)
    changed = "PyTensor has changed: fix bayeshf/likelihood/numba_bridge.py."
    assert numba.njit(compiled.py_func)(np.arange(3.0))[0].tolist() == [2, 1, 0], changed


def test_a_function_that_is_called_by_its_address_returns_and_raises():
    @linked(np.empty(1), result=np.empty(1))
    @numba.njit
    def halves(values):
        if not len(values):
            raise ValueError("empty")
        return values / 2

    call = halves.call
    caller = numba.njit(lambda values: call((values,)).sum())
    with pytest.raises(RuntimeError, match="is not loaded"):
        caller(np.arange(4.0))
    halves.load()
    assert caller(np.arange(4.0)) == 3, "Numba has changed: fix bayeshf/core/linking.py."
    with pytest.raises(ValueError, match="empty"):
        caller(np.empty(0))


def run(folder, **environment):
    done = subprocess.run(
        [sys.executable, "-c", FIT],
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_another_process_class_and_book_do_not_compile_the_scan_again(train, tmp_path):
    oracles.quiet_fit(train)
    assert run(tmp_path)[1] == "False"


@pytest.mark.slow
def test_an_install_with_nowhere_to_write_still_runs(tmp_path):
    """A file in place of each cache folder stops even root from writing there."""
    copy = tmp_path / "bayeshf"
    shutil.copytree(Path(hf.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for package in copy.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    blocked = str(copy / "__init__.py" / "cache")
    loglik, compiled, source = run(tmp_path, XDG_CACHE_HOME=blocked, NUMBA_CACHE_DIR=blocked)
    assert (compiled, Path(source).parent) == ("True", copy)
    assert float(loglik) == pytest.approx(float(run(copy / "core")[0]))
