"""The minimisers, on functions whose minima are known."""

import numpy as np
import pytest

from cbp_bayes.core.optimise import FULL, ROUGH, descend, minimise

NODES = np.linspace(0, 5, 21)


def scan_of(criterion):
    def scan(nodes, columns):
        return criterion(nodes[:, None], columns), lambda rows, _: nodes[None, rows]

    return scan


def test_a_dip_between_nodes_beats_a_lower_node():
    def two_dips(x, columns):
        return np.minimum((x - 1) ** 2, 4 * (x - 3.125) ** 2 - 0.01) + 0 * columns

    value, position = minimise(scan_of(two_dips), NODES, np.arange(1), FULL)
    assert (value.item(), position.item()) == pytest.approx((-0.01, 3.125))


def test_smooth_parameters_are_interpolated_between_nodes():
    centres = np.array([0, 1.2345, 4.321, 5])
    scan = scan_of(lambda x, columns: (x - centres[columns]) ** 2)
    _, position = minimise(scan, NODES, np.arange(4), ROUGH, smooth=True)
    np.testing.assert_allclose(position[0], centres, atol=1e-9)


def test_a_criterion_that_is_never_finite_is_an_error():
    scan = scan_of(lambda x, columns: np.nan * x + columns)
    with pytest.raises(FloatingPointError, match="not finite"):
        minimise(scan, NODES, np.arange(2), ROUGH)


def test_descent_reaches_the_inside_and_the_faces_of_the_cube():
    centres = np.array([[0.3, 0.6], [-1, 0.5], [2, 2]])

    def distance(points, rows):
        return ((points - centres[rows, None]) ** 2).sum(axis=-1)

    points, _ = descend(distance, np.full((3, 2), 0.5), tolerance=1e-14, steps=100)
    np.testing.assert_allclose(points, centres.clip(0, 1), atol=1e-4)
