import numpy as np
import pytest
from kelvin import speed_error


@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
def test_the_kelvin_waves_speed_converges_as_the_layers_width():
    """The wave clings to a wall, so its error is that of ε's layer there: √ε."""
    coarse, fine = (
        abs(speed_error(eps, n=(8, n, n), parcels=160 * n**2))
        for eps, n in ((4e-3, 9), (2.5e-4, 18))
    )
    assert np.log(coarse / fine) / np.log(16) == pytest.approx(0.5, abs=0.1)
    assert fine < 0.04
