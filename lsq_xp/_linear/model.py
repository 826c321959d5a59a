"""A basis bound to the samples of a call."""

from typing import NamedTuple

from .._backend import Array, tree_map
from .._basis import Basis, Form, Survey
from .._basis.survey import Range, common_range, own_range
from .._samples import Layout, Samples, screen
from .fft_route import whole_turns
from .problem import Problem, pose, with_design


class Model(NamedTuple):
    basis: Basis  # as given
    bound: Basis  # with what the fit filled in
    form: Form
    survey: Survey
    layout: Layout
    problem: Problem
    turns: int  # of x round the period, if the fit is to be a Fourier transform

    @classmethod
    def bind(
        cls,
        basis: Basis,
        samples: Samples,
        layout: Layout,
        frame: Range | None = None,
        *,
        auto: bool = False,
    ) -> "Model":
        survey = Survey(samples, layout, frame)
        form, bound = basis._bind(survey)
        problem = pose(form, survey.samples, survey.noise)
        turns = whole_turns(form, survey.samples) if auto else 0
        problem = problem if turns else with_design(problem)
        return cls(basis, bound, form, survey, layout, problem, turns)

    def with_moving_frame(self, moving: Array) -> "Model":
        """The same model, whose hidden frame follows x in derivatives if `moving`."""
        backend, samples = self.survey.backend, self.survey.samples
        fixed = backend.detach(samples)
        x = tree_map(lambda live, still: backend.xp.where(moving, live, still), samples.x, fixed.x)
        return self.bind(self.basis, samples, self.layout, common_range(fixed._replace(x=x)))

    def with_own_frames(self, chosen: Array) -> "Model":
        """The same model, with those `chosen` signals that are narrow on their own range of x.

        Polynomials that are well-conditioned on a whole axis are not on a short stretch of it.
        """
        backend, samples, common = self.survey.backend, self.survey.samples, self.survey.frame()

        def choose(tile: Samples) -> tuple[Range, Array]:
            own = lower, upper = own_range(tile)
            narrow = upper.minus(lower) < 0.75 * common[1].minus(common[0])
            narrow = narrow & (screen(tile).tally() >= self.problem.terms)[:, None]
            return tree_map(lambda a, b: backend.xp.where(narrow, a, b), own, common), narrow

        start = common, backend.zeros((1, 1), backend.xp.bool)
        frames, narrow = backend.redo(choose, samples, 64 * samples.y.shape[1], chosen, start)
        return self.bind(self.basis, samples, self.layout, frames) if backend.any(narrow) else self
