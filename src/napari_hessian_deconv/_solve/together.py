"""Several frames as one problem: tied along time, or by light that bleeds between channels."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from .._core import devices
from .._core.arrays import namespace
from .._core.problem import Iterate, Term
from .._core.solvers.together import Mixing, Tie, together
from .._core.threads import each
from .._spec.result import Checkpoint, Progress, Result, Tuning, Watcher, unheard
from .._spec.settings import Settings
from .objective import BoxProblem, Units, make_problem
from .pixels import check_frame, observed_pixels
from .placement import Placement, move, placed
from .psf import AnyPsf
from .run import Run
from .start import as_pilot, first_guess, pilot_iterations, with_outside_light
from .steadiness import Changes, Clip
from .weights import local_weights

# About this share of the work is done before the first iteration.
_PILOT_SHARE = 0.45


class Member(NamedTuple):
    """What a `Run` takes."""

    image: np.ndarray
    psf: AnyPsf
    settings: Settings
    tuning: Tuning
    mask: np.ndarray | None = None
    placement: Placement | None = None


@dataclass(frozen=True)
class Mixture:
    """The channels of one frame. Entry [c, d] is dye d's light in channel c, in grey values."""

    members: tuple[int, ...]
    matrix: tuple[tuple[float, ...], ...]

    def among(self, numbers: Mapping[int, int]) -> Mixture:
        """With only those members that have a new number."""
        kept = [n for n, old in enumerate(self.members) if old in numbers]
        matrix = tuple(tuple(self.matrix[c][d] for d in kept) for c in kept)
        return Mixture(tuple(numbers[self.members[n]] for n in kept), matrix)

    def tie(self, problems: Sequence[BoxProblem], places: Sequence[Placement | None]) -> Mixing:
        own = [problems[number] for number in self.members]
        scales = np.array([one.units.scale for one in own])
        units = [
            one.unit / (1 if one.data.poisson else one.tuning.noise.sigma**2 or 1) for one in own
        ]
        matrix = np.multiply(self.matrix, scales / scales[:, None])
        # Light is seen where the channel that records it lies, whichever dye it comes from.
        moves = {
            (c, d): moved
            for (c, target), (d, source) in permutations(enumerate(self.members), 2)
            if (moved := move(own[c], places[source], places[target])) is not None
        }
        return Mixing(self.members, matrix, tuple(unit / max(units) for unit in units), moves)


Link = Clip | Mixture


def _problems(members: Sequence[Member], links: Sequence[Link]) -> list[BoxProblem]:
    """The frames of a clip share the units of the one that varies most."""
    units: dict[int, Units] = {}
    for clip in (link for link in links if isinstance(link, Clip)):
        own = (
            Units.of(one.image[observed_pixels(one.image, one.mask, None)], 0.0)
            for one in (members[number] for number in clip.members)
        )
        units |= dict.fromkeys(clip.members, max(own, key=lambda one: one.scale))
    problems = []
    for number, (image, psf, settings, tuning, mask, _) in enumerate(members):
        psf = check_frame(image.shape, image.dtype, psf, settings)
        problems.append(make_problem(image, psf, settings, tuning, mask, units.get(number)))
    return problems


def _unmixed(problems: Sequence[BoxProblem], mixings: Sequence[Mixing]) -> list[BoxProblem]:
    """With data that hold about one dye each, which is enough for a first guess."""
    unmixed = list(problems)
    for mixing in mixings:
        data = [problems[number].data for number in mixing.members]
        rows = np.linalg.inv(mixing.matrix).tolist()
        for number, own, row in zip(mixing.members, data, rows, strict=True):
            light = sum(
                m * (one.y - one.dark) * one.observed for m, one in zip(row, data, strict=True)
            )
            first, *others = problems[number].terms
            term = Term(first.operator, replace(own, y=(light + own.dark) * own.observed))
            unmixed[number] = replace(problems[number], terms=(term, *others))
    return unmixed


class Joint:
    """The members' problems and first guesses, from which `steps` solves them at any strength."""

    def __init__(
        self, members: Sequence[Member], links: Sequence[Link], checkpoint: Checkpoint
    ) -> None:
        problems, self._checkpoint = _problems(members, links), checkpoint
        self._voxels = math.prod(problems[0].grid.shape)
        places = [one.placement for one in members]
        self._mixings = [link.tie(problems, places) for link in links if isinstance(link, Mixture)]
        unmixed = _unmixed(problems, self._mixings)

        def guess(number: int) -> Any:
            problem, coarse = with_outside_light(unmixed[number], checkpoint)
            if (place := places[number]) is not None:
                problem = placed(problem, place)
            problems[number] = problems[number].blurred_by(problem.blur)
            return first_guess(problem, coarse, checkpoint)

        self._guesses = each(guess, len(problems), self._voxels)
        self.problems = problems
        self._clips = [
            (changes, link.strength)
            for link in links
            if isinstance(link, Clip) and (changes := Changes(link, problems)).members
        ]

    def _weighted(
        self, problems: list[BoxProblem], starts: list[Iterate], factor: float
    ) -> tuple[list[BoxProblem], list[Tie]]:
        def weigh(number: int) -> Any:
            problem = problems[number]
            return local_weights(problem, starts[number].x) if problem.tuning.adaptive else 1.0

        weights = each(weigh, len(problems), self._voxels)
        clips = [changes.tie(factor * own, weights) for changes, own in self._clips]
        problems = [
            one if isinstance(its, float) else one.weighted(its)
            for one, its in zip(problems, weights, strict=True)
        ]
        return problems, [*self._mixings, *clips]

    def steps(self, factor: float = 1.0, stepped: Checkpoint | None = None) -> Solving:
        """Take the pilot, as `start.begun` does. `factor` multiplies the strength along time."""
        starts = [Iterate(1 * x, math.inf) for x in self._guesses]
        pilots, ties = self._weighted(list(map(as_pilot, self.problems)), starts, factor)
        states: list[list[Any]] = [[] for _ in ties]
        first = self.problems[0]
        if count := pilot_iterations(first.settings) * any(p.tuning.adaptive for p in pilots):
            steps = together(pilots, starts, ties, states)
            for _ in range(count):
                last = next(steps)
                (stepped or self._checkpoint)()
            del steps, ties
            starts = [
                replace(step, x=namespace(step.x).clip(step.x, *pilot.bounds))
                for step, pilot in zip(last, pilots, strict=True)
            ]
            del last
            pilots, ties = self._weighted(pilots, starts, factor)
            for start, pilot in zip(starts, pilots, strict=True):
                start.memory.problem = pilot
        problems = [
            pilot.changed(one.settings, one.tuning)
            for pilot, one in zip(pilots, self.problems, strict=True)
        ]
        first_steps = [Iterate(start.x, math.inf) for start in starts]
        return Solving(problems, ties, first_steps, together(problems, starts, ties, states))


class Solving(NamedTuple):
    problems: list[BoxProblem]
    ties: list[Tie]
    starts: list[Iterate]
    steps: Iterator[list[Iterate]]


class JointRun:
    """Iterate over it to advance all of its `runs` together. They end at the same iteration."""

    def __init__(
        self,
        members: Sequence[Member],
        links: Sequence[Link],
        checkpoint: Checkpoint,
        report: Watcher = unheard,
    ) -> None:
        self._threads = members[0].settings.threads
        self._planned, count = 1 + pilot_iterations(members[0].settings), 0

        def stepped() -> None:
            nonlocal count
            checkpoint()
            count += 1
            report(Progress(0, _PILOT_SHARE * count / self._planned, math.inf))

        with devices.working(self._threads):
            problems, self._ties, starts, self._steps = Joint(members, links, checkpoint).steps(
                stepped=stepped
            )
        self._problems = problems
        self.runs = [
            Run(*member[:5], placement=member.placement, begun_as=pair)
            for member, *pair in zip(members, problems, starts, strict=True)
        ]

    def __iter__(self) -> Iterator[Progress]:
        while not all(run.finished for run in self.runs):
            with devices.working(self._threads):
                steps = next(self._steps)
            # A dim or empty frame must not keep the others going.
            change = math.sqrt(np.mean([step.change**2 for step in steps]))
            each_progress = [
                run.take(replace(step, change=change))
                for run, step in zip(self.runs, steps, strict=True)
            ]
            slowest = min(each_progress, key=lambda one: one.fraction)
            yield replace(slowest, fraction=_PILOT_SHARE + (1 - _PILOT_SHARE) * slowest.fraction)
        self._steps = iter(())

    def results(self, wanted: Sequence[int]) -> list[Result]:
        """Each member's objective has its share of the terms that tie them."""
        shares = [0.0] * len(self.runs)
        with devices.working(self._threads):
            for tie in self._ties:
                problems = [self._problems[number] for number in tie.members]
                values = tie.values(problems, [self.runs[number].x for number in tie.members])
                for number, problem, value in zip(tie.members, problems, values, strict=True):
                    shares[number] += problem.unit * value
        return [
            replace(result := self.runs[n].result(), objective=result.objective + shares[n])
            for n in wanted
        ]
