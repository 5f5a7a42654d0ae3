import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from analytic import random_field, relative

import jaxmse
from jaxmse._admm.focus import Imaging

PROBLEM = Imaging(random_field((4, 9, 1, 3)), random_field((4, 3)), np.arange(9), np.zeros((9, 2)))


def image(regularizer):
    return jaxmse.focus_source(PROBLEM, regularizer).values


def soft(x, threshold, xp=jnp):
    return x * xp.maximum(1 - threshold / xp.maximum(xp.abs(x), 1e-20), 0)


def test_changing_the_weight_of_a_plain_object_does_not_recompile():
    traced = []

    class Soft:
        def __init__(self, weight):
            self.weight = weight

        def prox(self, x, step):
            traced.append(1)
            return soft(x, step * self.weight)

    weak = image(Soft(0.5))
    count = len(traced)
    for weight in 2.0, 2:
        assert image(Soft(weight)).sum() < 0.9 * weak.sum() and len(traced) == count


@dataclasses.dataclass(slots=True)
class Slotted:
    weight: float

    def prox(self, x, step):
        return soft(x, step * self.weight)


@dataclasses.dataclass
class Counting:
    weight: float
    passes: int = 2
    name: str = "twice"

    def prox(self, x, step):
        for _ in range(self.passes):
            x = soft(x, step * self.weight / self.passes)
        return x


class Branching(Counting):
    def prox(self, x, step):
        return soft(x, step * self.weight) if self.weight > 0 else x


class InNumpy(Counting):
    def prox(self, x, step):
        return soft(x, step * self.weight, np)


@pytest.mark.parametrize("kind", [Slotted, Counting, Branching, InNumpy])
def test_any_object_with_a_prox_works_and_follows_its_weight(kind):
    regularizer = kind(0.5)
    for weight in 0.5, 1.5:
        regularizer.weight = weight
        assert relative(image(regularizer), image(jaxmse.L1(weight))) < 1e-4


def test_mistake_in_a_prox_is_passed_on():
    class Broken:
        def prox(self, x, step):
            return x + "step"

    with pytest.raises(TypeError, match="str"):
        image(Broken())


class Twice:
    def __init__(self, inner):
        self.inner = inner

    def prox(self, x, step):
        return self.inner.prox(self.inner.prox(x, step / 2), step / 2)


WEIGHTS = {"global": 0.5}


@pytest.mark.parametrize("place", ["inner", "helper", "class", "enclosing", "global"])
def test_new_weight_counts_wherever_it_is_kept(place, monkeypatch):
    enclosing = 0.5

    class Scattered:
        shared = 0.5

        def __init__(self):
            self.helper = types.SimpleNamespace(weight=0.5)

        def prox(self, x, step):
            return soft(x, step * 8 * self.shared * self.helper.weight * enclosing * WEIGHTS["global"])

    regularizer = Twice(Slotted(0.5)) if place == "inner" else Scattered()
    values = jnp.array([0.0, 2.0, 3.0])
    assert np.allclose(jaxmse.primal_dual(1.0, values, regularizer).value, [0, 1.5, 2.5], atol=0.01)
    if place in ("inner", "helper"):
        getattr(regularizer, place).weight = 1.5
    Scattered.shared, enclosing = (1.5 if place == name else 0.5 for name in ("class", "enclosing"))
    monkeypatch.setitem(WEIGHTS, place, 1.5)
    assert np.allclose(jaxmse.primal_dual(1.0, values, regularizer).value, [0, 0.5, 1.5], atol=0.01)


@pytest.mark.parametrize(
    "kind", [jaxmse.L1, Slotted, Branching, InNumpy, lambda weight: Twice(Slotted(weight))]
)
def test_settings_carry_any_regularizer_through_jit(kind):
    @jax.jit
    def shrunk(settings):
        return jaxmse.primal_dual(
            1.0, jnp.array([3.0]), settings.model_regularizer, strength=settings.threshold
        ).value

    for weight in 0.5, 1.5:
        settings = jaxmse.Settings(model_regularizer=kind(weight), threshold=weight)
        assert shrunk(settings)[0] == pytest.approx(3 - weight**2, abs=0.01)
