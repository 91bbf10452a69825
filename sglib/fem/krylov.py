"""PETSc's iterative solvers, set by options and applied to arrays."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from ..errors import InputError, quote, warn_unused
from .factors import Singular

_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if k.startswith("DIVERGED")}
_OUT_OF_MEMORY = 55  # PETSC_ERR_MEM


@dataclass(frozen=True)
class Options:
    """A user's `solver_parameters` and `options_prefix`, as any Firedrake solver takes them."""

    parameters: Mapping[str, Any] = field(default_factory=dict)
    prefix: str = "sglib_"
    # The full names of those that PETSc has yet to read. A solver's own options share the set.
    unread: set[str] = field(default_factory=set, repr=False, compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.parameters, Mapping):
            raise InputError(f"solver_parameters must be a dict, not {quote(self.parameters)}")
        if not isinstance(self.prefix, str) or not re.fullmatch(r"[A-Za-z]\w*", self.prefix):
            raise InputError(f"options_prefix must be one word, not {quote(self.prefix)}")
        object.__setattr__(self, "parameters", petsctools.flatten_parameters(self.parameters))
        object.__setattr__(self, "prefix", self.prefix.removesuffix("_") + "_")
        self.unread.update(self.prefix + name for name in self.parameters)

    @classmethod
    def given(cls, parameters: "Mapping[str, Any] | Options | None") -> "Options":
        """Take a user's parameters, or options that have been made of them already."""
        return parameters if isinstance(parameters, Options) else cls(parameters or {})

    def of(self, name: str) -> "Options":
        """The options of another solver, which begin with its name."""
        split = (key.partition("_")[::2] + (value,) for key, value in self.parameters.items())
        own = {rest: value for first, rest, value in split if first == name}
        options = Options(own, self.prefix + name)
        object.__setattr__(options, "unread", self.unread)
        return options

    def warn_of_unused(self) -> None:
        """Warn once of each parameter that no solver has read."""
        for name in sorted(self.unread):
            what = f"the solver's parameter {quote(name.removeprefix(self.prefix))}"
            warn_unused(what, "no solver of this run has read it")
        self.unread.clear()


class Krylov:
    """A KSP. The user's `options` override the `defaults`, and PETSc's own override both."""

    def __init__(self, matrix: PETSc.Mat, defaults: Mapping[str, Any], options: Options):
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOperators(matrix)
        self.ksp.setOptionsPrefix(options.prefix)  # now, for the levels of a multigrid to inherit
        self.iterations = 0
        parameters = {**defaults, **options.parameters}
        self._options = petsctools.OptionsManager(parameters, options_prefix=options.prefix)
        self._rhs, self._solution = matrix.createVecs()
        self._configured = False
        self._unread = options.unread

    def update(self) -> None:
        """Set the preconditioner up for the matrix as it now stands."""
        try:
            with self._options.inserted_options():
                if not self._configured:
                    self.ksp.setFromOptions()
                self.ksp.setUp()
                self.ksp.setUpOnBlocks()
                self._unread -= set(filter(PETSc.Options().used, self._unread))
        except PETSc.Error as error:
            if error.ierr == _OUT_OF_MEMORY:
                raise MemoryError("the solver ran out of memory: lower n or the degree") from error
            if self._configured:
                raise
            lines = [line.partition("] ")[2] for line in str(error).splitlines()]
            cause = " ".join(line for line in lines if "() at " not in line).strip()
            raise InputError(f"PETSc refuses the solver's options: {cause}") from error
        self._configured = True

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Raises `Singular` if the iteration fails."""
        self._rhs.array_w[:] = rhs.ravel()
        (self.ksp.solveTranspose if transpose else self.ksp.solve)(self._rhs, self._solution)
        self.iterations += self.ksp.getIterationNumber()
        reason = self.ksp.getConvergedReason()
        if reason < 0:
            raise Singular(f"PETSc's solver {self.ksp.getOptionsPrefix()} gave {_REASONS[reason]}")
        return self._solution.array_r.reshape(rhs.shape).copy()
