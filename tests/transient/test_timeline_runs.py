"""Steps count as equal only where rounding explains their difference."""

import numpy as np
import pytest

from dolfinx_rb.online.parameters.timeline import Timeline

pytestmark = pytest.mark.serial


def timeline(times):
    return Timeline(times, "backward-euler", times[[0, 0]], (), np.zeros(0))


def test_short_first_steps_of_a_long_duration_keep_their_lengths():
    times = np.append(0, np.geomspace(1e-7, 1e9, 49))
    assert np.array_equal(timeline(times).steps, np.diff(times))


@pytest.mark.parametrize(("start", "end"), [(0, 3), (-7.3, 0.1), (-1e6, 1e6), (1.7e9, 1.7e9 + 1)])
def test_evenly_spaced_instants_make_one_run(start, end):
    assert len(timeline(np.linspace(start, end, 1001)).runs) == 1
