"""Pareto fronts, and the expected improvement of their hypervolume."""

import moocore
import numpy as np
import pytest

from bayesemu.design import fronts
from bayesemu.design.acquisitions import log_hypervolume_improvement
from tests.design.test_goals import part


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_boxes_give_moocores_gain_in_hypervolume(size):
    generator = np.random.default_rng(size)
    known, new, reference = generator.random((30, size)), generator.random((40, size)) / 2, [0.9]
    boxes = fronts.undominated(known, reference := np.array(reference * size))

    def volume(points):
        return 0.9 - points.min() if size == 1 else moocore.hypervolume(points, ref=reference)

    expected = [volume(np.vstack([known, each])) - volume(known) for each in new - 0.1]
    assert np.count_nonzero(expected) > 5
    np.testing.assert_allclose(boxes.volumes(new - 0.1), expected, atol=1e-12)


def test_the_expected_gain_is_the_mean_over_draws():
    generator = np.random.default_rng(0)
    signs, locations, scales = np.array([1, -1, 1]), [0.4, -0.5, 0.3], [0.1, 0.3, 0.2]
    boxes = fronts.undominated(generator.random((12, 3)), np.ones(3))
    objectives = [[part(1.0, *each, 9.0)] for each in zip(locations, scales, strict=True)]
    found = log_hypervolume_improvement(objectives, np.ones(1), boxes, signs)
    gains = boxes.volumes(signs * (locations + scales * generator.standard_t(9, (50_000, 3))))
    assert np.exp(found) == pytest.approx(gains.mean(), abs=3 * gains.std() / np.sqrt(gains.size))


def test_a_point_that_is_far_behind_but_for_a_tie_is_not_on_the_front():
    points = np.array([[0, 3], [1e-9, 1], [0.5, 0.5], [1, 0], [1, 1]])
    assert fronts.on_front(points).tolist() == [0, 1, 2, 3]
    assert sorted(fronts.spread_over_front(points, 9, np.ones(2))) == [1, 2, 3]
    np.testing.assert_allclose(fronts.reference_point(points, np.ones(2)), 1.1)
