"""On random problems with exact answers, the true error is under three reported ones. `benchmarks.honesty` has more."""

import pytest

from reference import disguised
from reference.disguised import density, passage, passage_time

pytestmark = [pytest.mark.usefixtures("on_cpu"), pytest.mark.filterwarnings("ignore::torchmeso.AccuracyWarning")]

FIRST = [(kind, 0, 1) for kind in disguised.KINDS] + [(density, 0, 2)]
# Two runs share most of their error in these.
HARD = [(density, 33, 2), (passage, 12, 1), (passage, 8, 2), (passage_time, 7, 2)]


@pytest.mark.parametrize(("kind", "seed", "d"), FIRST + HARD)
def test_the_true_error_is_under_three_reported_ones(kind, seed, d):
    true, reported = kind(seed, d)
    assert true <= 3 * reported
    assert reported < 0.05 or (kind, d) == (passage_time, 2)  # so large an error would excuse a wrong reference
