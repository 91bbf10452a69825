"""The values that a mixed ψ is given on the boundary, as Firedrake's conditions."""

import firedrake as fd
import ufl
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type

from ..errors import InputError
from .forms import BOUNDARY_VALUE
from .kernels import given_value


def conditions(F: ufl.Form) -> list[fd.DirichletBC]:
    """Find the conditions to give to Firedrake's own `solve`. `solver` finds them itself.

    There is one for a mixed element with Dirichlet data. All others are terms of the form.

    Parameters
    ----------
    F
        A `residual`, with any terms of your own.

    Returns
    -------
    list of DirichletBC
        The conditions that are imposed strongly, if there are any.
    """
    states = F.arguments()[0].function_space().sub(0)
    variables = extract_type(F, ufl.classes.Variable)
    values = [one.expression() for one in variables if one.label() == BOUNDARY_VALUE]
    # Times a Constant, a Function of any other space may be the datum too.
    return [
        _Condition(states.sub(states.value_size - 1), fd.Constant(1) * value, "on_boundary")
        for value in values
    ]


class _Condition(fd.DirichletBC):
    """Firedrake does not tape a Function in a condition's expression, so it has no gradient."""

    def _ad_will_add_as_dependency(self) -> bool:
        if extract_coefficients(ufl.as_ufl(given_value(self))):
            raise InputError(
                "Firedrake's own solve has no gradient in the Dirichlet datum g: use fem.solver"
            )
        return super()._ad_will_add_as_dependency()
