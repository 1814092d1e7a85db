"""Every entry point with every model and option, batched and transformed in every way."""

import contextlib
import itertools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import l1jax
from l1jax.penalties import ElasticNet
from tests.crosses import usually
from tests.own_penalties import SortedL1
from tests.reference import MODELS, draw

M, N, TRIALS = 5, 8, 3
SCALARS = {
    "BasisPursuit": (),
    "BPDN": ("epsilon",),
    "Lasso": ("lam",),
    "L1L1": ("nu",),
    "RelaxedBPDN": ("epsilon", "lam"),
}
# The shapes of each option's own arrays, and how a model takes them.
OPTIONS = {
    "plain": ({}, dict),
    "weights": ({"weights": N}, dict),
    "nonneg": ({}, lambda: {"nonneg": True}),
    "complex": ({}, dict),
    "real": ({}, lambda: {"real": True}),
    "groups": ({"weights": N // 2}, lambda weights: {"groups": 2, "weights": weights}),
    "joint": ({}, lambda: {"joint": True}),
    "analysis": ({"analysis": (6, N), "weights": 3}, lambda **own: {"groups": 2, **own}),
    "bounds": ({"high": N}, lambda high: {"bounds": (-9.0, 9 * high)}),
    "elastic net": ({"ridge": ()}, lambda ridge: {"penalty": ElasticNet(ridge)}),
    "own": ({"w": N}, lambda w: {"penalty": SortedL1(jnp.cumsum(w, -1)[..., ::-1] / N)}),
}
ENTRIES = {
    "solve": l1jax.solve,
    "solve_batch": l1jax.solve_batch,
    "solve_path": lambda problem: l1jax.solve_path(problem, points=2, ratio=0.5),
    "reweight": lambda problem: l1jax.reweight(problem, rounds=2),
    "unroll": lambda problem: l1jax.unroll(problem, l1jax.solvers.DualADM(), 3),
}
KINDS = list(itertools.product(MODELS, OPTIONS))


def arrays_of(model, option, seed):
    """Problems that are feasible, and that differ little from seed to seed."""
    is_complex = option in ("complex", "real")
    same, own = np.random.default_rng(0), np.random.default_rng(seed + 1)
    A = draw(same, (M, N), is_complex)
    x = same.uniform(0.5, 1, (2, N) if option == "joint" else N)
    arrays = {"A": A, "b": x @ A.T} | dict.fromkeys(SCALARS[model], 0.3)
    for name, shape in OPTIONS[option][0].items():
        arrays[name] = draw(same, shape) if name == "analysis" else same.uniform(0.5, 1, shape)
    return {name: v * own.uniform(1, 1.05, np.shape(v)) for name, v in arrays.items()}


class Kind:
    def __init__(self, model, option):
        self.model, self.option = model, option
        self.trials = [arrays_of(model, option, seed) for seed in range(TRIALS)]
        self.one = self.trials[0]

    def x(self, entry, arrays):
        own, take = OPTIONS[self.option]
        rest = {name: value for name, value in arrays.items() if name not in own}
        problem = getattr(l1jax, self.model)(**rest, **take(**{k: arrays[k] for k in own}))
        return ENTRIES[entry](problem).x

    def stacked(self, name):
        return np.stack([each[name] for each in self.trials])

    def batched(self, entry, name):
        """x as a function of one argument, through the entry point's own batch axis."""
        return lambda value: self.x(entry, self.one | {name: value})

    def refusal(self, entry, batched=False):
        """Our words for what cannot work."""
        if entry == "solve" and batched:
            return "takes one problem"
        if entry == "solve_batch" and not batched:
            return "needs b of shape"
        if entry == "reweight" and self.option in ("elastic net", "own"):
            return "has another term"
        if entry == "solve_path" and self.model == "BasisPursuit":
            return "no parameter to vary"
        return None


@contextlib.contextmanager
def refused(words, *case):
    try:
        with pytest.raises(ValueError, match=words) if words else contextlib.nullcontext():
            yield
    except BaseException as error:
        error.add_note(f"The case: {case}")
        raise


@pytest.mark.parametrize(("model", "option"), usually(KINDS, *KINDS[::12]))
def test_each_combination_traces_or_is_refused(model, option):
    kind = Kind(model, option)
    shape = (2, N) if option == "joint" else (N,)
    for entry in ENTRIES:
        batch = entry == "solve_batch"
        arrays = kind.one | {"b": kind.stacked("b")} if batch else kind.one
        lead = (TRIALS,) * batch + (2,) * (entry == "solve_path")

        def loss(arrays, entry=entry):
            return jnp.sum(jnp.abs(kind.x(entry, arrays)) ** 2)

        for transform in (jax.grad, lambda f: jax.jit(jax.grad(f))):
            with refused(kind.refusal(entry, batch), entry, transform):
                slopes = jax.eval_shape(transform(loss), arrays)
                assert jax.tree.map(np.shape, slopes) == jax.tree.map(np.shape, arrays)
        for name in arrays:
            stack = np.stack([arrays[name]] * 4)

            def x(value, entry=entry, name=name, arrays=arrays):
                return kind.x(entry, arrays | {name: value})

            with refused(kind.refusal(entry, batch), entry, name, "jit(vmap)"):
                assert jax.eval_shape(jax.jit(jax.vmap(x)), stack).shape == (4, *lead, *shape)
            if entry != "solve_path":
                with refused(kind.refusal(entry, True), entry, name, "batched"):
                    found = jax.eval_shape(kind.batched(entry, name), kind.stacked(name))
                    assert found.shape == (TRIALS, *shape)


def sample():
    """Each option's own arrays in turn, and then others, by a seeded choice of the rest."""
    choose = random.Random(0).choice
    for option, (own, _) in OPTIONS.items():
        for name in own or [choose(["A", "b"])]:
            model = choose(MODELS)
            entries = [e for e in ENTRIES if not Kind(model, option).refusal(e, e == "solve_batch")]
            yield choose(entries), model, option, name


SAMPLE = list(sample())


@pytest.mark.parametrize(("entry", "model", "option", "name"), usually(SAMPLE, SAMPLE[1]))
def test_a_sample_agrees_with_single_solves(entry, model, option, name):
    kind = Kind(model, option)
    single = kind.batched("solve" if entry == "solve_batch" else entry, name)
    many = kind.batched(entry, name) if entry == "solve_batch" else jax.vmap(single)
    values = kind.stacked(name)
    np.testing.assert_allclose(many(values), [single(v) for v in values], atol=2e-3)


@pytest.mark.parametrize(
    ("option", "name"), usually([("groups", "A"), ("analysis", "weights")], ("groups", "A"))
)
def test_an_eager_vmap_takes_double_numpy_arrays_with_64_bit_mode_off(option, name):
    kind = Kind("BPDN", option)
    single, values = kind.batched("solve_path", name), kind.stacked(name)
    with jax.enable_x64(False):
        found = jax.vmap(single)(values)
        assert found.dtype == np.float32
        np.testing.assert_allclose(found, [single(v) for v in values], atol=5e-3)
