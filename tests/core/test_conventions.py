"""The library under JAX's checks, its sharded types and its export.

The tests of sharding use as many devices as there are. One slow test runs them on two.
"""

import os
import subprocess
import sys
from contextlib import nullcontext
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import gelfand_jax as gj

GRAPH = gj.Graph.from_edges([(0, 1), (1, 2), (2, 3), (3, 4)], [1, 0.8, 1.2, 1], boundary=[0, 4])
MU = np.array([1.0, 2.0, 3.0])
BATCH = np.stack([MU, MU[::-1]])
SOURCE = np.random.default_rng(0).normal(size=(4, 7, 2))
SPLIT = PartitionSpec("devices")
strict = partial(jax.numpy_dtype_promotion, "strict")


def waves(mu):
    return gj.boundary_response(GRAPH, mu, SOURCE, 0.5)


def simulators(mu):
    graph, damping = GRAPH.replace(weights=mu[0] ** 0.1), gj.Damping.from_ratio(mu[0] / 99, 0.1, 1)
    modes, nd = gj.boundary_spectrum(graph, mu), gj.nd_map(graph, mu, 3)
    return [
        gj.solve_wave(graph, mu, SOURCE, 0.5, damping=damping),
        gj.record(graph, mu, SOURCE, 0.5, damping=gj.Damping(vertices=mu, edges=0.01)).response,
        gj.record(graph, mu, SOURCE, 0.5, damping=damping, continuous=True).response,
        gj.frequency_response(graph, mu, [0.1], damping=damping).values.real,
        gj.stable_step(graph, mu, damping=damping),
        gj.nd_map_from_spectrum(graph, modes, 3).matrix(),
        gj.NDMap(nd.kernel, nd.dt, std=mu[0]).apply(SOURCE),
        gj.add_noise(modes, 0.01, jax.random.key(0)).eigenvalues,
        modes.filtered(jnp.exp),
        gj.Spectrum(mu, eigenvalue_std=mu).eigenvalue_std,
    ]


def operators(mu):
    control, on, h = gj.control, gj.operators, SOURCE[0, :3]
    graph = GRAPH.replace(weights=mu[0] ** 0.1)
    nd, psi = gj.nd_map(graph, mu, 4, 0.8), on.harmonic_basis(graph)[0]
    history = control.extend(control.restricted_nd_adjoint(nd, h))
    return [
        control.recover_weights(graph, nd),
        control.final_state(graph, mu, control.control_for(graph, nd, psi), 0.8),
        control.final_state_adjoint(graph, mu, mu, 4, 0.8),
        control.connecting_operator(nd),
        control.harmonic_adjoint(graph, nd, psi),
        control.restricted_nd(nd, control.reverse(control.truncate(history))),
        on.boundary_product(graph, control.integrate(history), h),
        on.interior_product(mu, on.laplacian(graph, mu, psi**2), np.arange(3)),
        on.neumann_trace(graph, psi),
        on.stiffness_matrix(graph),
        on.harmonic_products(graph),
        on.harmonic_rank(graph).astype(float),
    ]


def problem_of(mu):
    return gj.Problem(GRAPH, gj.boundary_spectrum(GRAPH, mu), start=1.05 * mu, noise=0.01)


def posterior(mu):
    problem = problem_of(mu)
    at = problem.initial
    return problem.mu(at), problem.predict(at), problem.residual(at), problem.log_density(at)


def refined(mu):
    problem = problem_of(mu)
    return problem.refine(problem.initial).mu


def everything(mu):
    return simulators(mu), operators(mu), posterior(mu)


def scalar(function):
    return lambda mu: sum(jnp.sin(x).sum() for x in jax.tree.leaves(function(mu)))


def batched(function):
    return jax.vmap(jax.value_and_grad(scalar(function)))


@cache
def expected(function):
    return jax.jit(batched(function))(BATCH)


def assert_same(found, wanted):
    found, wanted = (ravel_pytree(jax.tree.map(np.asarray, x))[0] for x in (found, wanted))
    assert np.isfinite(wanted).all()
    assert_allclose(found, wanted, rtol=1e-6, atol=1e-9)


def mesh():
    return jax.make_mesh((min(jax.device_count(), 2),), ("devices",))


def split(array):
    return jax.device_put(array, NamedSharding(mesh(), SPLIT))


def is_split(array):
    return array.sharding.is_equivalent_to(NamedSharding(mesh(), SPLIT), array.ndim)


def on_each_device(function, **options):
    return jax.shard_map(function, mesh=mesh(), in_specs=SPLIT, out_specs=SPLIT, **options)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def test_strict_promotion():
    with strict():
        found = jax.jit(batched(waves))(BATCH)
    assert_same(found, expected(waves))


def test_strict_promotion_keeps_plain_calls_and_their_errors():
    with strict():
        assert_allclose(refined(MU), MU, rtol=1e-4)
        with pytest.raises(gj.InputError, match="mu at vertex 2"):
            jax.grad(scalar(waves))(MU * [1, -1, 1])
        with pytest.raises(Exception, match="mu at vertex 2"):
            jax.jit(waves)(MU * [1, -1, 1]).block_until_ready()


@pytest.mark.slow
def test_a_sealed_call_has_every_derivative_and_keeps_the_complete_modes():
    """The ring has a repeated eigenvalue, where only the complete modes have derivatives."""
    graph = ring(4)

    def function(mu):
        return gj.boundary_spectrum(graph, mu).filtered(jnp.exp)[0, 1]

    wanted = jax.jit(jax.hessian(function))(np.ones(4))
    with strict():
        assert_same(jax.jit(jax.hessian(function))(np.ones(4)), wanted)


def test_labels_of_mixed_types_cross_a_seal():
    graph = gj.Graph.from_edges([("a", 1)], sensors=["a"], ground=1.0)
    with strict():
        found = jax.jit(lambda x: gj.operators.laplacian(graph, {1: x, "a": 1.0}, np.ones(3)))(2.0)
    assert_allclose(found, [-1, -0.5])


@pytest.mark.slow
def test_no_tracer_leaks(monkeypatch):
    # JAX's own message walks the heap for every leaked tracer, which takes minutes.
    monkeypatch.setattr("jax._src.core.leaked_tracer_error", lambda *_: AssertionError("A leak."))
    with jax.checking_leaks():
        jax.make_jaxpr(jax.grad(scalar(everything)))(MU)
        jax.make_jaxpr(refined)(MU)


@pytest.mark.parametrize("is_set", [False, slow(True)])
def test_sharded_shots(is_set):
    def response(mu, source):
        return gj.record(GRAPH, mu, source, 0.5).response

    gradient = jax.grad(lambda mu, source: (response(mu, source) ** 2).sum(), (0, 1))
    with jax.set_mesh(mesh()) if is_set else nullcontext():
        plain, compiled = response(MU, split(SOURCE)), jax.jit(response).lower(MU, split(SOURCE))
        found = jax.jit(gradient)(MU, split(SOURCE))
        with pytest.raises(gj.InputError, match="mu at vertex 2"):
            response(jnp.array([1.0, -1.0, 1.0]), split(SOURCE))
    assert_same((plain, found), (waves(MU), gradient(MU, SOURCE)))
    assert is_split(plain) and is_split(found[1])
    assert "all-gather" not in compiled.compile().as_text()


@pytest.mark.parametrize("check_vma", [True, False])
def test_sharded_shots_in_shard_map_sum_the_gradient_of_shared_weights(check_vma):
    def loss(mu, source):
        specs = {"in_specs": (PartitionSpec(), SPLIT), "out_specs": SPLIT}
        response = partial(gj.boundary_response, GRAPH, dt=0.5)
        each = jax.shard_map(response, mesh=mesh(), check_vma=check_vma, **specs)
        return jnp.sin(each(mu, source)).sum()

    found = jax.jit(jax.value_and_grad(loss))(MU, split(SOURCE))
    assert_same(found, [x[0] for x in expected(waves)])


@pytest.mark.slow
def test_sharded_batch_without_jit():
    with jax.set_mesh(mesh()):
        found = batched(waves)(split(BATCH))
    assert_same(found, expected(waves))
    assert is_split(found[1])


WAYS = pytest.mark.parametrize("way", [lambda f: f, on_each_device], ids=["explicit", "shard_map"])


@WAYS
def test_sharded_batch(way):
    found = jax.jit(way(batched(waves)))(split(BATCH))
    assert_same(found, expected(waves))
    assert is_split(found[1])


@pytest.mark.skipif(jax.device_count() < 2, reason="One device raises the error.")
@WAYS
def test_a_bad_member_of_a_sharded_batch_gives_nan(way):
    found = jax.jit(way(jax.vmap(scalar(waves))))(split(BATCH * [[1], [-1]]))
    assert np.isnan(found).tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "way"), [(everything, lambda f: f), (refined, on_each_device)]
)
def test_every_function_and_its_gradient_on_a_mesh_with_strict_promotion(function, way):
    """Compiling all of them would take minutes, so this stops at their types."""
    with strict():
        found = jax.jit(way(batched(function))).trace(split(BATCH)).out_info
    assert found[1].sharding.spec[0] == "devices"


def test_a_penalty_must_not_hide_what_varies_between_devices():
    data = gj.boundary_spectrum(GRAPH, MU)

    def density(wrap, scale):
        problem = gj.Problem(GRAPH, data, start=1.0, noise=0.01, penalty=wrap(scale))
        return problem.log_density(problem.initial)[None]

    def penalty(scale, mu):
        return scale.sum() * mu.sum()

    def trace(wrap):
        return jax.eval_shape(on_each_device(partial(density, wrap)), split(np.ones(2)))

    trace(partial(jax.tree_util.Partial, penalty))
    with pytest.raises(gj.InputError, match="closes over"):
        trace(lambda scale: lambda mu: penalty(scale, mu))


def test_export_gives_nan_where_jit_raises():
    function, bad = jax.jit(scalar(waves)), MU * [1, -1, 1]
    exported = jax.export.export(function)(MU)
    assert_allclose(exported.call(MU), expected(waves)[0][0])
    assert np.isnan(exported.call(bad))
    with pytest.raises(Exception, match="mu at vertex 2"):
        function(bad).block_until_ready()
    batch = jax.export.export(jax.jit(jax.vmap(function)))(BATCH)
    assert np.isnan(batch.call(np.stack([MU, bad]))).tolist() == [False, True]


@pytest.mark.parametrize("is_stored", [False, True])
def test_an_exported_function_has_its_gradient(is_stored):
    exported = jax.export.export(jax.jit(scalar(waves)))(MU)
    if is_stored:
        exported = jax.export.deserialize(exported.serialize(vjp_order=1))
    found = jax.value_and_grad(exported.call)(MU)
    assert_same(found, [x[0] for x in expected(waves)])


def ring(n):
    return gj.Graph.from_edges([(k, (k + 1) % n) for k in range(n)], sensors=[0, 1], ground=0.5)


def complete(n):
    edges = [(j, k) for j in range(n) for k in range(j)]
    return gj.Graph.from_edges(edges, sensors=[0, 1], ground=0.5)


def cube():
    edges = [(x, x | bit) for x in range(8) for bit in (1, 2, 4) if not x & bit]
    return gj.Graph.from_edges(edges, sensors=[0, 3], ground=0.5)


def sums(graph, mu):
    """Functions that ignore the basis. Only for the first three do the gradients in the modes
    hold the whole derivative."""
    modes = gj.boundary_spectrum(graph, mu)
    values, x, y = modes.eigenvalues, modes.boundary_values[:, 0], modes.boundary_values[:, 1]
    return jnp.stack(
        [
            (x**2 / (values + 1)).sum(),
            abs((x * y / (values - 2 + 0.3j)).sum()),
            jnp.log1p(values).sum() + (x * y).sum() + (x**2).sum(),
            (x**2 / (values + 1) + y**2 * jnp.sin(values)).sum(),
            (x**2 / (values + 1) + x * y * jnp.sin(values)).sum(),
            values[1] * x[1] ** 2,
        ]
    )


@pytest.mark.parametrize(
    "graph",
    [complete(4), slow(ring(4)), slow(cube()), slow(gj.lattices.rectangular(3, 3))],
)
def test_a_function_that_ignores_the_basis_has_its_gradient_or_nan(graph):
    mu, function = np.ones(len(graph.interior)), partial(sums, graph)
    steps = 1e-5 * np.eye(len(mu))
    wanted = np.array([(function(mu + h) - function(mu - h)) / 2e-5 for h in steps]).T
    with pytest.warns(gj.Notice, match="is NaN"):
        found = np.asarray(jax.jit(jax.jacrev(function))(mu))
    assert_allclose(found[:3], wanted[:3], atol=1e-7)
    assert np.isnan(found[3:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.filterwarnings("ignore::gelfand_jax.Notice")
def test_a_recovered_gradient_has_no_second_derivative(outer):
    hessian = jax.jit(outer(jax.grad(lambda mu: sums(ring(4), mu)[0])))(np.ones(4))
    assert np.isnan(hessian).all()


def test_matrix_products_ask_for_full_precision():
    graph = gj.Graph.from_edges([(0, 1), (1, 2), (2, 3)], sensors=[0], massless=[2], ground=0.5)

    def function(mu):
        modes = gj.boundary_spectrum(GRAPH, mu)
        nd = gj.nd_map_from_spectrum(GRAPH, modes, 4, 0.8)
        h = gj.control.control_for(GRAPH, nd, gj.operators.harmonic_basis(GRAPH)[0])
        return (
            modes,
            gj.control.restricted_nd(nd, h),
            gj.solve_wave(graph, mu, SOURCE[..., :1], 0.5),
        )

    text = jax.jit(jax.grad(scalar(function))).lower(MU).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and [line for line in products if "HIGHEST" not in line] == []


def test_a_grounded_boundary_vertex_is_refused_under_jit():
    @jax.jit
    def weights(ground):
        network = gj.Network.from_edges([(0, 1), (1, 2)], ground=ground)
        return gj.Graph.from_network(network, boundary=[0]).weights

    assert_allclose(weights(np.array([0.0, 1.0, 0.0])), 1)
    with pytest.raises(Exception, match="boundary vertex is grounded"):
        weights(np.array([1.0, 0.0, 0.0])).block_until_ready()


@pytest.mark.parametrize(
    "groups",
    [
        lambda: jnp.array([7, 7, 8]),
        lambda: list(jnp.array([7, 7, 8])),
        lambda: jnp.array([[1, 2]]),
        lambda: [jnp.array([1, 2])],
        lambda: [list(jnp.array([1, 2]))],
        lambda: {"pair": jnp.array([1, 2])},
        lambda: {1: jnp.array(7), 2: jnp.array(7)},
    ],
)
def test_groups_may_be_jax_arrays(groups):
    problem = gj.Problem(GRAPH, gj.boundary_spectrum(GRAPH, MU), start=1.0, groups=groups())
    assert_allclose(problem.mu({"log_mu": np.log([2.0, 3.0])}), [2, 2, 3])


@pytest.mark.slow
def test_on_two_devices():
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=2"
    command = [sys.executable, "-m", "pytest", "-n", "0", "-k", "sharded", __file__]
    subprocess.run(command, check=True, env=os.environ | {"XLA_FLAGS": flags}, timeout=400)
