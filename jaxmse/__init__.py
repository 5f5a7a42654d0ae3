"""Microseismic event location by ADMM wavefield reconstruction inversion, in JAX.

Start with `read_recording`, `read_model` and `locate`, or with `example`. docs/api.md groups the rest by
task. Units are SI, and z is depth. Points are (x, z) or (x, y, z), and arrays (nz, nx) or (nz, ny, nx).
"""

from importlib.metadata import version as _version

from . import admm
from ._admm.focus import focus_source
from ._admm.model import primal_dual
from ._admm.peaks import find_peaks
from ._admm.quadratic import model_terms
from ._compat.refinement import projected_misfit, refine
from ._compat.steps import update_model, update_multipliers, update_wavefields
from ._files.models.velocity import read_model
from ._files.waveforms.recording import read_recording
from ._inversion.by_waveforms import image_source, imaging, pick_events
from ._inversion.calibrating import update_stations
from ._inversion.differentiating import DifferentiableFit
from ._inversion.problem import State
from ._inversion.settings import AS_PRINTED, Settings
from ._inversion.stages import find_events, init, step
from ._physics.acoustic.assimilation import assimilate, gram_preconditioner
from ._physics.acoustic.born import BornSeries
from ._physics.acoustic.dissection import NestedDissection
from ._physics.acoustic.helmholtz import helmholtz
from ._physics.acoustic.tridiagonal import BlockTridiagonal
from ._physics.acoustic.wave import solve_helmholtz
from ._physics.protocol import Physics
from ._plots.curves import plot_convergence, plot_radiation, plot_signatures
from ._plots.fields import plot_events, plot_gather, plot_image, plot_model, plot_wavefield
from ._plots.seismicity import plot_magnitudes, plot_mechanisms, plot_station_terms
from ._plots.summary import plot_update
from ._regularizers.berhu import Berhu
from ._regularizers.bounds_only import BoundsOnly
from ._regularizers.elastic_net import ElasticNet
from ._regularizers.generalized_variation import TotalGeneralizedVariation
from ._regularizers.l1 import L1
from ._regularizers.minimax_concave import MinimaxConcave
from ._regularizers.smooth import Smooth
from ._regularizers.tikhonov import Tikhonov
from ._regularizers.total_variation import TotalVariation
from ._solvers.cg import conjugate_gradient
from ._types.errors import ConvergenceWarning, InputError
from ._types.events import Events
from ._types.mechanism import double_couple
from ._types.model import VelocityModel, VelocityProfile
from ._types.recording import Recording
from ._types.terms import StationTerms
from ._workflow.assembling import make_result
from ._workflow.checks import check_adjoint, check_gradient, check_model_terms, check_prox
from ._workflow.grid_seismograms import ricker
from ._workflow.live.watching import watch
from ._workflow.locating import locate
from ._workflow.posing import Problem
from ._workflow.predicting import plot_fit
from ._workflow.repeats import find_repeats
from ._workflow.result import Result, load_result
from ._workflow.simulating import simulate
from ._workflow.survey import Survey, load_survey, prepare
from ._workflow.synthetic import elastic_example, example, faulted_model, smooth_model

__version__ = _version("jaxmse")
__all__ = [
    "AS_PRINTED",
    "L1",
    "Berhu",
    "BlockTridiagonal",
    "BornSeries",
    "BoundsOnly",
    "ConvergenceWarning",
    "DifferentiableFit",
    "ElasticNet",
    "Events",
    "InputError",
    "MinimaxConcave",
    "NestedDissection",
    "Physics",
    "Problem",
    "Recording",
    "Result",
    "Settings",
    "Smooth",
    "State",
    "StationTerms",
    "Survey",
    "Tikhonov",
    "TotalGeneralizedVariation",
    "TotalVariation",
    "VelocityModel",
    "VelocityProfile",
    "admm",
    "assimilate",
    "check_adjoint",
    "check_gradient",
    "check_model_terms",
    "check_prox",
    "conjugate_gradient",
    "double_couple",
    "elastic_example",
    "example",
    "faulted_model",
    "find_events",
    "find_peaks",
    "find_repeats",
    "focus_source",
    "gram_preconditioner",
    "helmholtz",
    "image_source",
    "imaging",
    "init",
    "load_result",
    "load_survey",
    "locate",
    "make_result",
    "model_terms",
    "pick_events",
    "plot_convergence",
    "plot_events",
    "plot_fit",
    "plot_gather",
    "plot_image",
    "plot_magnitudes",
    "plot_mechanisms",
    "plot_model",
    "plot_radiation",
    "plot_signatures",
    "plot_station_terms",
    "plot_update",
    "plot_wavefield",
    "prepare",
    "primal_dual",
    "projected_misfit",
    "read_model",
    "read_recording",
    "refine",
    "ricker",
    "simulate",
    "smooth_model",
    "solve_helmholtz",
    "step",
    "update_model",
    "update_multipliers",
    "update_stations",
    "update_wavefields",
    "watch",
]
