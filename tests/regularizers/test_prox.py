import jax.numpy as jnp
import numpy as np
import pytest

import jaxmse

# Each with its penalty written out again, as a function of the magnitude.
SOURCE = [
    (jaxmse.Berhu(transition=1.5), lambda r: np.where(r <= 1.5, r, (r**2 + 1.5**2) / 3)),
    (jaxmse.L1(weight=1.3), lambda r: 1.3 * r),
    (jaxmse.ElasticNet(ridge=0.4), lambda r: r + 0.2 * r**2),
    (jaxmse.MinimaxConcave(knee=2.0), lambda r: np.where(r < 2, r - r**2 / 4, 1)),
    (jaxmse.Smooth(lambda x: jnp.sum(jnp.sqrt(1 + (x * x.conj()).real))), lambda r: np.sqrt(1 + r**2)),
]
MODEL = [jaxmse.TotalVariation(), jaxmse.Tikhonov(), jaxmse.TotalGeneralizedVariation(), jaxmse.BoundsOnly()]


@pytest.mark.parametrize("step", [0.6, 2.7])
@pytest.mark.parametrize(("regularizer", "penalty"), SOURCE)
def test_source_prox_matches_brute_force(regularizer, penalty, step):
    sizes, trials = np.linspace(0, 6, 31), np.linspace(0, 6, 12001)[:, None]
    best = trials[np.argmin(step * penalty(trials) + (trials - sizes) ** 2 / 2, axis=0), 0]
    assert (
        np.abs(regularizer.prox(jnp.asarray(sizes * np.exp(0.7j)), step) - best * np.exp(0.7j)).max() < 1e-3
    )


@pytest.mark.parametrize("regularizer", [row[0] for row in SOURCE] + MODEL)
def test_no_nearby_point_beats_the_prox(regularizer):
    assert jaxmse.check_prox(regularizer)


@pytest.mark.parametrize("factor", [0.8, 1.25])
def test_prox_check_catches_a_wrong_threshold(factor):
    class Wrong:
        def prox(self, x, step):
            return jaxmse.L1().prox(x, factor * step)

    assert not jaxmse.check_prox(Wrong(), penalty=jaxmse.L1())


def test_negative_weight_is_refused():
    with pytest.raises(jaxmse.InputError, match="weight"):
        jaxmse.Berhu(weight=-1.0)
