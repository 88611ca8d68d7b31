"""Each numerical building block against something independent."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize
from support import gaussian, pf_of, sinr_of

import vhetnet
from vhetnet.bs_agent.solvers import block2, block2_newton
from vhetnet.bs_agent.solvers.block2_conic import ConicBlock2
from vhetnet.bs_agent.solvers.priced import priced_beams
from vhetnet.common.maths import conic
from vhetnet.common.maths.directions import normalize
from vhetnet.common.maths.steering import achieved_by, prepare, steer
from vhetnet.coordinator.solvers import block1

pytestmark = pytest.mark.solver
SHAPES = [(6, 4), (4, 4), (2, 5)]


def small_channel(seed, rows, users, error=0.0):
    rng = np.random.default_rng(seed)
    matrix = gaussian(rng, 1, rows, users) * 10 ** rng.uniform(0, 1.3, users)
    return rng, prepare(matrix, error * (np.abs(matrix) ** 2).mean(1))


@pytest.mark.parametrize("shape", SHAPES)
def test_directions_equal_the_inverse_written_out(shape):
    rng, channel = small_channel(0, *shape)
    matrix, prices = channel.matrix[0], rng.uniform(0.1, 2, shape[1])
    found = steer(channel, prices[None], np.array([[0.3]])).directions[0]
    for user in range(shape[1]):
        others = np.where(np.arange(shape[1]) == user, 0, prices)
        system = 0.3 * np.eye(shape[0]) + (matrix * others) @ matrix.conj().T
        np.testing.assert_allclose(found[:, user], np.linalg.solve(system, matrix[:, user]), rtol=1e-8)


def test_a_cheap_user_behind_a_dear_one_keeps_its_direction():
    """With equal channels, w_0 = g/(λ + μ_1·‖g‖²): far smaller than the terms that the inverse would sum for it."""
    shared = 10 * gaussian(np.random.default_rng(0), 3)
    found = steer(prepare(np.stack([shared, shared], 1)[None]), np.array([[1e-11, 1]]), np.array([[1e-14]]))
    along = np.vdot(shared, found.directions[0, :, 0])
    assert along == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("error", [0, 0.01])
@pytest.mark.parametrize("shape", SHAPES)
def test_priced_beams_match_cvxpy(shape, error):
    rng, channel = small_channel(1, *shape, error)
    prices = rng.uniform(0.1, 1, (1, 2, shape[1]))
    signal, leakage = achieved_by(channel, priced_beams(channel, prices, np.ones((1, 1)))[0])[0]
    beams = cp.Variable(shape, complex=True)
    received = channel.matrix[0].conj().T @ beams
    leaked = cp.sum_squares(cp.multiply(np.sqrt(prices[0, 1])[:, None] * (1 - np.eye(shape[1])), received))
    leaked += prices[0, 1] @ channel.error[0] * cp.sum_squares(beams)
    gained = 2 * prices[0, 0] @ cp.real(cp.diag(received))
    best = cp.Problem(cp.Maximize(gained - leaked), [cp.norm(beams, "fro") <= 1]).solve("CLARABEL")
    assert 2 * prices[0, 0] @ signal - prices[0, 1] @ leakage == pytest.approx(best, rel=3e-4)


def block2_objective(achieved, targets, penalties):
    misses = np.maximum([targets[0] - achieved[0], achieved[1] - targets[1]], 0)
    return (penalties * misses**2).sum() / 2


@pytest.mark.parametrize("solver", conic.installed())
@pytest.mark.parametrize("error", [0, 0.01])
@pytest.mark.parametrize("shape", SHAPES)
def test_block2_matches_the_conic_solver(shape, error, solver):
    for seed in range(3):
        rng, channel = small_channel(seed, *shape, error)
        targets = np.stack(
            [np.linalg.norm(channel.matrix[0], axis=0) * rng.uniform(-0.1, 1, shape[1]), rng.uniform(-1, 3, shape[1])]
        )
        penalties = rng.uniform(0.1, 2, (2, shape[1]))
        start = block2.point_at(channel, np.ones((1, shape[1] + 1)))
        solution, _ = block2.solve(channel, targets[None], penalties[None], start)
        reference = ConicBlock2(channel.matrix[0], channel.error[0]).solve(targets, penalties, solver)
        ours, theirs = (achieved_by(channel, beams)[0] for beams in (solution.beams, reference[None]))
        assert solution.solved.all()
        assert np.sum(np.abs(solution.beams) ** 2) <= 1 + 1e-9
        np.testing.assert_allclose(solution.achieved[0], ours, atol=1e-8)
        expected = block2_objective(theirs, targets, penalties)
        assert block2_objective(ours, targets, penalties) == pytest.approx(expected, rel=1e-5)


def test_block2_matches_the_conic_solver_at_the_papers_scale(monkeypatch):
    calls, solve = [], block2.solve
    monkeypatch.setattr(block2, "solve", lambda *arguments: calls.append(arguments[:4]) or solve(*arguments))
    vhetnet.solve(*vhetnet.draw_network(0), settings={"admm.max_rounds": 6})
    for channel, targets, penalties, start in (calls[0], calls[14], calls[27]):
        ours = solve(channel, targets, penalties, start)[0].achieved[0]
        reference = ConicBlock2(channel.matrix[0], channel.error[0]).solve(targets[0], penalties[0], "ecos")
        expected = block2_objective(achieved_by(channel, reference[None])[0], targets[0], penalties[0])
        assert block2_objective(ours, targets[0], penalties[0]) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("error", [0, 0.01])
@pytest.mark.parametrize("shape", SHAPES)
def test_dual_curvature_matches_finite_differences(shape, error):
    rng, channel = small_channel(2, *shape, error)
    problem = block2_newton.problem_for(
        rng.uniform(1, 5, (1, 2, shape[1])), rng.uniform(0.5, 2, (1, 2, shape[1])), channel.error
    )
    prices = rng.uniform(0.2, 1, (1, shape[1] + 1))

    def point_at(at):
        return block2_newton.point_at(normalize(channel.matrix), channel.error, at)

    def used(at):
        return block2_newton.value_at(problem, point_at(at)).used[0]

    differences = [(used(prices - step) - used(prices + step)) / 2e-6 for step in 1e-6 * np.eye(shape[1] + 1)]
    point = point_at(prices)
    found = block2_newton.curvature(problem, point, block2_newton.value_at(problem, point))[0]
    np.testing.assert_allclose(found, differences, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("floor", [0, 60])
def test_block1_matches_a_general_optimizer(floor):
    rng = np.random.default_rng(3)
    targets, penalties = rng.uniform(1, 4, (1, 3, 2, 2)), rng.uniform(0.5, 3, (1, 3, 2, 2))
    weights = np.array([[1.0, 2.0]])
    found, _ = block1.solve(
        block1.Block1Problem(targets, penalties, np.ones((1, 2)), weights, np.full((1, 2), floor)), weights
    )

    def sinr(flat):
        summed = flat.reshape(3, 2, 2).sum(0)
        return summed[0] ** 2 / (1 + summed[1])

    def cost(flat):
        return -weights[0] @ np.log(np.log1p(sinr(flat))) + penalties.ravel() @ (flat - targets.ravel()) ** 2 / 2

    rules = [lambda flat: sinr(flat) - floor, lambda flat: flat.reshape(3, 2, 2).sum(0)[1]]
    best = minimize(cost, targets.ravel(), constraints=[{"type": "ineq", "fun": rule} for rule in rules], tol=1e-12)
    np.testing.assert_allclose(found.ravel(), best.x, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_nothing_improves_on_centralized(seed):
    rng = np.random.default_rng(seed)
    channels = [gaussian(rng, rows, 3) * 10 ** rng.uniform(0, 1, 3) for rows in (2, 3)]
    result = vhetnet.solve(channels, 30, 30, "centralized")

    def beams(flat):
        return np.split(flat.view(complex).reshape(5, 3), [2])

    budgets = [{"type": "ineq", "fun": lambda flat, n=n: 1 - np.sum(np.abs(beams(flat)[n]) ** 2)} for n in range(2)]
    start = np.vstack(result.beamformers).view(float).ravel()
    polished = minimize(lambda flat: -pf_of(sinr_of(channels, beams(flat), 30)), start, constraints=budgets, tol=1e-12)
    assert -polished.fun < result.pf + 1e-3
    for solver in conic.installed():
        assert vhetnet.solve(channels, 30, 30, "centralized", solver).pf == pytest.approx(result.pf, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["admm", "centralized"])
@pytest.mark.parametrize("extra", [{}, {"csi_error_db": -20}, {"weights": [1, 2, 3, 1]}, "floor"], ids=str)
def test_a_whole_conic_run_ends_at_the_native_pf(method, extra):
    network = vhetnet.draw_network(1, settings={"users": 4, "macro.count": 2, "macro.antennas": 4, "haps.count": 0})
    if extra == "floor":
        extra = {"min_sinr_db": min(vhetnet.solve(*network, method).record["design"]["sinr_db"]) + 1}
    native = vhetnet.solve(*network, method, **extra)
    other = vhetnet.solve(*network, method, conic.installed()[0], **extra)
    assert (other.status, native.status) == ("converged", "converged")
    assert other.pf == pytest.approx(native.pf, abs=0.01)


@pytest.mark.parametrize("broken", ["block1", "block2", "joint"])
def test_a_failed_native_solve_falls_back_and_is_recorded(monkeypatch, broken):
    def fail(*_):
        raise np.linalg.LinAlgError

    network = vhetnet.draw_network(0, settings={"users": 3, "macro.count": 2, "macro.antennas": 4, "haps.count": 0})
    method = "centralized" if broken == "joint" else "admm"
    sound = vhetnet.solve(*network, method)
    if broken == "block1":
        monkeypatch.setattr(block1, "solve", lambda problem, pull: (problem.targets * np.nan, pull))
    else:
        monkeypatch.setattr(
            "vhetnet.coordinator.methods.centralized.design"
            if broken == "joint"
            else "vhetnet.bs_agent.solvers.block2.solve",
            fail,
        )
    rescued = vhetnet.solve(*network, method)
    assert sound.record["fallbacks"] == 0 < rescued.record["fallbacks"]
    assert rescued.pf == pytest.approx(sound.pf, abs=0.01)
