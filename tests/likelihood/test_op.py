"""The compiled kernel as a PyTensor Op, and the rewrites that put it to work."""

import gc
from functools import partial

import numpy as np
import oracles
import pytensor
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph import FunctionGraph, rewrite_graph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.scan.op import Scan

INTERPRETED = {"mode": "FAST_COMPILE"}


def ops(graph):
    return [type(node.op).__name__ for node in graph.toposort()]


def test_a_samplers_function_calls_the_kernel_once_and_has_no_scan(train):
    function = oracles.model(train).pymc_model.logp_dlogp_function(ravel_inputs=True)
    found = ops(vars(function)["_pytensor_function"].maker.fgraph)
    assert found.count("TotalAndGradient") == 1
    assert not {"Total", "EntityLoglik", "Scan"} & set(found)


def test_under_jax_the_kernel_gives_way_to_the_scan(train):
    graph = FunctionGraph(outputs=[oracles.model(train).pymc_model.logp()])
    assert "EntityLoglik" in ops(graph)
    optdb.query(RewriteDatabaseQuery(["jax", "inline_ofg_expansion"])).rewrite(graph)
    assert "EntityLoglik" not in ops(graph)
    assert any(isinstance(node.op, Scan) for node in graph.apply_nodes)


def test_the_compiled_op_agrees_with_the_scans_own_graph():
    pymc_model = oracles.full_model(oracles.rich(30, 4), "time-varying").pymc_model
    (terms,) = pymc_model.logp(pymc_model.observed_RVs, sum=False)
    (theta,) = terms.owner.inputs
    at = theta.eval(pymc_model.initial_point(), **INTERPRETED, on_unused_input="ignore")
    free, weights = theta.type(), np.arange(terms.type.shape[0], dtype=float)
    compiled, graph = terms.owner.op(free), terms.owner.op.graph(free)
    outputs = [
        [each, pt.grad(rewrite_graph(each.sum()), free), pt.grad(each @ weights, free)]
        for each in (compiled, graph)
    ]
    ours, theirs = (pytensor.function([free], each, **INTERPRETED)(at) for each in outputs)
    used = slice(0, -1)  # the last value is the class's own flag
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found[used], expected[used], rtol=1e-8, atol=1e-9)


def test_equal_models_share_machine_code_and_outlive_each_other(train):
    def compiled(rows):
        model = oracles.model(rows).pymc_model
        return partial(model.compile_logp(mode="NUMBA"), model.initial_point())

    first, second, other = map(compiled, (train, train, train.assign(y=train["y"] + 1)))
    expected = first()
    del first
    gc.collect()
    assert second() == expected != other()
