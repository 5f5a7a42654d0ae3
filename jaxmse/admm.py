"""Algorithm 1 of the paper, as pure JAX functions of one state.

`pose` makes the `System` and `start` its first `Iterate`. Each step takes both, and a `jaxmse.Settings` if
its defaults will not do, and returns a new `Iterate` of the same shape. All three are pytrees, and the steps
pass through `jit`, `scan`, `vmap` and `grad`.

    focus           lines 3, 5-8   the sparse source
    pick            line 9         the events that its peaks lead to
    fit_wavefields  line 10        wavefields and signatures
    fit_model       line 11        the velocity
    ascend          line 12        the multipliers, from the constraints' `residuals`

`iterate` runs them in turn, and begins its update at the lower frequencies. The waves are acoustic, or those
of an `Operator`: your own, or the `elastic_operator`.
"""

from ._admm.imaging import focus
from ._admm.loop import iterate
from ._admm.model import fit_model
from ._admm.multipliers import ascend, residuals
from ._admm.picking import pick
from ._admm.state import start
from ._admm.system import System
from ._admm.wavefields import fit_wavefields
from ._physics.operators.operator import Operator
from ._physics.operators.solid import elastic_operator
from ._types.iterate import Iterate
from ._workflow.systems import pose

__all__ = [
    "Iterate",
    "Operator",
    "System",
    "ascend",
    "elastic_operator",
    "fit_model",
    "fit_wavefields",
    "focus",
    "iterate",
    "pick",
    "pose",
    "residuals",
    "start",
]
