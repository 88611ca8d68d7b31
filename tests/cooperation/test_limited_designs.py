"""Who knows, who carries and who cancels: each design against a cone program, and what must hold for any mix."""

import cvxpy as cp
import numpy as np
import pytest
from design_references import normalized
from scipy.optimize import linprog
from support import gaussian, pf_of, simulate, sinr_of, within_budgets

import vhetnet
from vhetnet.common.methods import BUILT_IN, refusal
from vhetnet.common.scenario import build_scenario
from vhetnet.coordinator.records.traffic import total
from vhetnet.coordinator.scoring.backhaul import hold_to_capacity

pytestmark = [pytest.mark.solver, pytest.mark.filterwarnings("ignore::vhetnet.InputWarning")]

SITES, POWER_DBM, BAND = ["a", "b", "a", "c", "b"], [30, 33, 27, 30, 30], {"radio.bandwidth_mhz": 20}
GROUPS = {"station": range(5), "site": SITES, "network": [0] * 5}
EXACT = {"price.tolerance": 1e-5, "centralized.tolerance": 1e-6}


def network(seed, antennas=2, users=4, *subcarriers):
    rng = np.random.default_rng(seed)
    gains = 10 ** rng.uniform(-0.3, 1, (5, 1, users, *(1 for _ in subcarriers)))
    return list(gaussian(rng, 5, antennas, users, *subcarriers) * gains)


def solve(channels, method, settings, **options):
    return vhetnet.solve(channels, POWER_DBM, 30, method, site_of=SITES, settings=settings, **options)


def sends_to(result):
    """A mask (stations, columns)."""
    return np.array([beams.reshape(*beams.shape[:2], -1).any((0, 2)) for beams in result.beamformers])


def best_least_se(channels, known, carried, groups):
    """By bisection on a cone program. An unknown user gets a link's mean gain times the station's power."""
    matrices, others = normalized(channels, POWER_DBM, 30), 1 - np.eye(known.shape[1])
    beams = [
        cp.multiply(cp.Variable(g.shape, complex=True), mask[None]) for g, mask in zip(matrices, carried, strict=True)
    ]
    own = [(g * mask).conj().T @ v for g, v, mask in zip(matrices, beams, known, strict=True)]
    norms, bound, inverse_root = cp.Variable(5), cp.Variable(), cp.Parameter(nonneg=True)
    sums = [
        cp.multiply(others, sum(x for x, at in zip(own, groups, strict=True) if at == group)) for group in set(groups)
    ]
    far = np.sqrt(np.mean(np.abs(matrices) ** 2, 1) * ~known).T @ cp.diag(norms)
    unwanted = cp.norm(cp.hstack([np.ones((len(others), 1)), far, *sums]), 2, axis=1)
    limits = [cp.norm(v, "fro") <= norms[n] for n, v in enumerate(beams)]
    problem = cp.Problem(
        cp.Minimize(bound), [unwanted <= inverse_root * cp.real(cp.diag(sum(own))), norms <= bound, *limits]
    )
    low, high = 0.0, 16.0
    for _ in range(13):
        inverse_root.value = (2 ** ((low + high) / 2) - 1) ** -0.5
        try:
            fits = problem.solve("CLARABEL") <= 1
        except cp.SolverError:  # on the edge of what any power can reach
            fits = False
        low, high = ((low + high) / 2, high) if fits else (low, (low + high) / 2)
    return low


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("method", "within", "limits"),
    [
        ("price", "site", {}),
        ("price", "site", {"users_per_station": 3, "sites_per_user": 1}),
        ("price", "station", {"sites_per_user": 2}),
        ("centralized", "site", {}),
        ("compressed", "network", {"users_per_station": 3}),
        ("centralized", "network", {"users_per_station": 3, "sites_per_user": 2}),
    ],
    ids=str,
)
def test_max_min_is_the_cone_programs(method, within, limits):
    channels, settings = network(1), EXACT | {"objective": "max-min", "cancel_within": within}
    found = solve(channels, method, settings | limits)
    known = sends_to(solve(channels, method, settings | limits | {"sites_per_user": None}))
    expected = best_least_se(channels, known, sends_to(found), GROUPS[within])
    assert found.status == "converged"
    assert min(found.record["design"]["se"]) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    "settings",
    [{}, {"power_limit": "antenna"}, {"radio.calibration_error_deg": 5}, {"phase_aware": True, "phase_error_deg": 20}],
    ids=str,
)
def test_the_sparse_design_of_a_whole_network_is_the_dense_one(settings):
    dense, sparse = (
        solve(network(2), "centralized", settings | more, csi_error_db=-20) for more in ({}, {"users_per_station": 4})
    )
    assert sparse.se == pytest.approx(dense.se, rel=0.02)
    assert sparse.pf == pytest.approx(dense.pf, abs=0.003)


@pytest.mark.slow
def test_the_sparse_design_reaches_the_dense_one_on_the_papers_network():
    """There cancellation is 60 dB deep, which is the hardest case for conjugate gradients."""
    dense, sparse = (simulate({"method": "centralized"} | more) for more in ({}, {"users_per_station": 16}))
    assert sparse["status"] == "converged"
    assert sparse["pf"] == pytest.approx(dense["pf"], abs=0.2)  # which is 1% of the rates


@pytest.mark.parametrize("method", ["centralized-rzf", "local-rzf", "mrt"])
def test_a_fixed_rule_that_knows_everyone_is_the_same_rule(method):
    whole, limited = (solve(network(3), method, more) for more in ({}, {"users_per_station": 4}))
    assert limited.se == pytest.approx(whole.se, rel=1e-3)
    assert sends_to(solve(network(3), method, {"users_per_station": 2})).sum(1).tolist() == [2] * 5


@pytest.mark.parametrize("method", ["centralized-rzf", "local-rzf", "mrt"])
def test_a_fixed_rule_shares_its_power_among_the_users_that_a_site_carries(method):
    """Each rule is written out. A user's site is the one that gives it most signal when all sites send."""
    channels = network(3)
    matrix, owner = np.concatenate(normalized(channels, POWER_DBM, 30)), np.repeat(range(5), 2)
    of_site = np.equal(np.array(SITES)[owner, None], ["a", "b", "c"])

    def by_rule(carried):
        beams = matrix * carried
        for user, rows in enumerate(carried.T * (method != "mrt")):
            if method == "local-rzf":
                system = (owner == owner[:, None]) * (matrix @ matrix.conj().T) + 4 * np.eye(10)
            else:
                system = matrix @ matrix.conj().T + 4 / 5 * np.eye(10)
            beams[rows, user] = np.linalg.solve(system[rows][:, rows], matrix[rows, user])
        beams = beams.reshape(5, 2, 4)
        norms = np.linalg.norm(beams, axis=(0, 1) if method == "centralized-rzf" else 1, keepdims=True)
        beams = beams / np.maximum(norms, 1e-100)
        used = np.linalg.norm(beams, axis=(1, 2), keepdims=True)
        return (beams / np.maximum(used.max() if method == "centralized-rzf" else used, 1e-100)).reshape(10, 4)

    best_site = (of_site.T @ (matrix.conj() * by_rule(np.ones((10, 4), bool))).real).argmax(0)
    result = solve(channels, method, {"sites_per_user": 1})
    found = np.concatenate(result.beamformers) / 10 ** (np.array(POWER_DBM)[owner, None] / 20 - 1.5)
    assert found == pytest.approx(by_rule(of_site[:, best_site]), abs=1e-3)


def test_a_local_rule_says_what_the_choice_of_sites_discloses():
    said = [solve(network(3), "mrt", more).record["discloses"] for more in ({}, {"sites_per_user": 1})]
    assert said == ["nothing", "signal, leakage"]


@pytest.mark.parametrize(
    "limit",
    [{"sites_per_user": 2}, *(pytest.param(each, marks=pytest.mark.slow) for each in ({}, {"users_per_station": 3}))],
    ids=str,
)
def test_joint_track_settles_near_the_joint_design_under_the_same_limit(limit):
    """On a still channel. Some stations have power to spare at times, which must not break cancellation off."""
    channels = network(2)
    tracker = vhetnet.Tracker(POWER_DBM, 30, "joint-track", site_of=SITES, settings=limit | {"track.frames": 10})
    steps = [tracker.step(channels) for _ in range(150 if limit else 220)]
    assert all(step.record["plans"]["share"] == 1 for step in steps[140:])
    alone, joint = (solve(channels, method, limit).pf for method in ("price", "centralized"))
    assert pf_of(sinr_of(channels, steps[-1].beamformers, 30)) - alone > 0.8 * (joint - alone) > 0.5


@pytest.mark.parametrize(
    ("method", "share"), [("centralized", 1 / 3), ("centralized-rzf", 1 / 3), ("single-cell", 0.6)]
)
def test_few_bits_cost_a_whole_channel_and_a_single_cell_little(method, share):
    plain, coded = (
        solve(network(6, 4, 12), method, {"quantize": on}, csi_error_db=-25, details=True) for on in (False, True)
    )
    assert coded.se.mean() == pytest.approx(plain.se.mean(), rel=0.01)
    sent = [total(each.record["traffic"], "wire_bytes", "optimization") for each in (plain, coded)]
    assert sent[1] < share * sent[0]


def test_allowing_for_phase_error_between_sites_pays():
    settings = {"users_per_station": 5, "phase_error_deg": 30}
    aware, blind = (solve(network(4, 2, 6), "compressed", settings | {"phase_aware": on}).pf for on in (True, False))
    assert aware > blind + 0.2


def test_a_site_that_cancels_by_itself_needs_no_phase_lock():
    settings = {"cancel_within": "site", "sites_per_user": 1}
    locked, free = (solve(network(5), "price", settings | more) for more in ({}, {"phase_error_deg": 180}))
    assert free.se == pytest.approx(locked.se, rel=1e-9)


def test_few_bits_cost_a_sparse_design_little():
    channels, settings = network(6, 4, 12), {"users_per_station": 8}
    plain, coded = (
        solve(channels, "compressed", settings | {"quantize": on}, csi_error_db=-25, details=True)
        for on in (False, True)
    )
    assert coded.pf == pytest.approx(plain.pf, abs=0.05)
    sent = [total(each.record["traffic"], "wire_bytes", "optimization") for each in (plain, coded)]
    assert sent[1] < sent[0] / 3


def random_options(rng):
    choices = {
        "objective": ["pf", "pf", "sum-rate", "max-min"],
        "fairness": ["subcarrier", "band"],
        "user_antennas": [1, 1, 2],
        "power_limit": ["station", "station", "antenna"],
        "quantize": [False, False, True],
        "users_per_station": [None, 2, 3],
        "sites_per_user": [None, 1, 2],
        "backhaul_data_mbps": [None, 30, 100],
        "cancel_within": [None, "station", "site", "network"],
        "radio.evm_percent": [0, 3.5],
        "radio.calibration_error_deg": [0, 0, 3],
        "radio.weight_bits": [None, None, 8],
        "phase_error_deg": [None, None, 10],
        "phase_aware": [False, False, True],
        "subcarrier_group": [1, 1, 2],
    }
    return BAND | {key: values[rng.integers(len(values))] for key, values in choices.items()}


def served_mix(rng, method):
    """Options at random, less those that the method refuses."""
    settings = random_options(rng)
    for key in list(settings):
        if refusal(BUILT_IN[method], build_scenario({}, BAND | {"method": method, key: settings[key]})):
            del settings[key]
    return settings


MIXED = ["price", "compressed", "centralized", "price", "track", "centralized-rzf", "local-rzf", "mrt", "admm"] * 4
MIXED += ["single-cell"] * 4 + ["joint-track"] * 12
QUICK_MIXES = 41


@pytest.mark.parametrize(
    ("seed", "method"),
    [pytest.param(*each, marks=[pytest.mark.slow] * (each[0] >= QUICK_MIXES)) for each in enumerate(MIXED)],
)
def test_any_mix_of_options_keeps_every_budget_and_limit(seed, method):
    rng = np.random.default_rng(seed)
    settings = served_mix(rng, method)
    if method == "admm":
        settings["admm.max_rounds"] = 20
    antennas = settings.get("user_antennas", 1)
    channels = network(seed, 2, 4 * antennas, 2)
    if is_tracked := BUILT_IN[method].frame_by_frame:
        frames, period = (24, {}) if method == "track" else (120, {"track.frames": 10})  # for targets to reach the air
        tracker = vhetnet.Tracker(POWER_DBM, 30, method, site_of=SITES, settings=settings | period)
        steps = [tracker.step(channels) for _ in range(frames)]
        all_beams, record = [step.beamformers for step in steps], steps[-1].record
        if method == "joint-track":
            assert max(record["site_data_mbps"].values()) <= (settings["backhaul_data_mbps"] or np.inf)
    else:
        result = solve(channels, method, settings, csi_error_db=-25)
        all_beams = [result.beamformers]
        assert result.status in ("converged", "round_limit") and np.isfinite(result.rate_mbps).all()
    for beams in all_beams:
        assert within_budgets(beams, POWER_DBM)
        if settings.get("power_limit") == "antenna":
            assert all(
                within_budgets(own, power - 10 * np.log10(2)) for own, power in zip(beams, POWER_DBM, strict=True)
            )
        to_users = np.array([own.any((0, 2)).reshape(4, antennas).any(1) for own in beams])
        by_site = np.array([to_users[np.equal(SITES, site)].any(0) for site in "abc"])
        assert to_users.sum(1).max() <= (settings.get("users_per_station") or 4)
        assert by_site.sum(0).max() <= (settings.get("sites_per_user") or 3)
    if not is_tracked:
        loads = by_site @ result.rate_mbps
        assert loads == pytest.approx([result.record["site_data_mbps"][site] for site in "abc"])
        assert loads.max() <= (settings["backhaul_data_mbps"] or np.inf)


LADDER = (
    ("price", {"sites_per_user": 1}),
    ("price", {"sites_per_user": 1, "cancel_within": "site"}),
    ("price", {"sites_per_user": 2, "cancel_within": "site"}),
    ("price", {"cancel_within": "site"}),
    ("centralized", {"sites_per_user": 3}),
)


@pytest.mark.parametrize("seed", range(6))
def test_more_cooperation_does_no_harm(seed):
    """The problems are not convex, so a step up may end at another local optimum. It may lose 2% of the rates."""
    rng = np.random.default_rng(seed)
    shared = {
        key: value for key, value in random_options(rng).items() if key in ("objective", "fairness", "power_limit")
    }
    channels = network(seed, 2, 5, 2)
    results = [solve(channels, method, shared | more, csi_error_db=-25) for method, more in LADDER]
    levels = [
        each.record["design"].get("objective_value") or 2 ** (each.record["design"]["pf"] / 5) for each in results
    ]
    assert (np.diff(np.log(levels)) > -0.02).all(), levels
    assert levels[-1] > 1.1 * levels[0]


def test_rates_that_do_not_fit_are_those_that_are_delivered():
    """A HAPS that is alone can hand nobody over."""
    settings = BAND | {"method": "price", "macro.count": 0, "users": 6}
    free, held = (simulate(settings | more) for more in ({}, {"haps.backhaul_data_mbps": 60}))
    assert sum(free["rate_mbps"]) > 200
    assert held["rate_mbps"] == pytest.approx([10] * 6) and held["se"] == pytest.approx(free["se"])
    assert held["held_by_backhaul"] == list(range(6)) and "backhaul of haps is full" in held["warnings"][0]
    assert held["site_backhaul"]["haps"]["user_data_bps"] == pytest.approx(60e6)
    assert simulate(settings | {"backhaul_data_mbps": 60, "evaluate": False})["design"]["median_mbps"] == pytest.approx(
        10
    )


@pytest.mark.parametrize("seed", range(5))
def test_full_backhauls_are_shared_fairly(seed):
    """No user could get more without taking from one that has no more: a linear program for each."""
    rng = np.random.default_rng(seed)
    carries, wanted, capacity = rng.random((4, 7)) < 0.5, rng.uniform(1, 10, 7), rng.uniform(5, 20, 4)
    hold_to_capacity(rates := {"rate_mbps": wanted}, *np.nonzero(carries), capacity)
    rate = np.array(rates["rate_mbps"])
    assert (carries @ rate <= capacity).all() and (rate <= wanted).all()
    for user in range(7):
        bounds = np.transpose([np.where(rate <= rate[user] + 1e-9, rate, 0), wanted])
        assert -linprog(-np.eye(7)[user], carries, capacity, bounds=bounds).fun == pytest.approx(rate[user], rel=1e-6)


def test_a_user_of_a_full_site_moves_to_the_next():
    channels = [20 * np.eye(4, dtype=complex), 15 * np.eye(4, dtype=complex)]
    free, limited = (
        vhetnet.solve(channels, 30, 30, "price", settings=BAND | {"sites_per_user": 1} | more)
        for more in ({}, {"backhaul_data_mbps": 220})
    )
    assert sends_to(free).sum(1).tolist() == [4, 0]
    assert sends_to(limited).sum(1).tolist() == [2, 2] and "held_by_backhaul" not in limited.record


@pytest.mark.parametrize("method", ["price", "compressed"])
@pytest.mark.parametrize(
    "cut", [{"run.deadline_s": 1e-9}, {"price.max_rounds": 1, "centralized.max_steps": 1}], ids=str
)
def test_a_solve_that_is_cut_short_keeps_the_limit(method, cut):
    result = solve(network(7), method, {"sites_per_user": 1} | cut)
    assert result.status in ("deadline", "round_limit")
    assert [len({SITES[n] for n in np.flatnonzero(own)}) for own in sends_to(result).T] == [1] * 4


def test_a_tracked_user_is_handed_over_as_it_moves():
    tracker = vhetnet.Tracker(30, 30, settings={"sites_per_user": 1, "track.frames": 4})
    near, far = 10 * np.eye(2, dtype=complex), np.eye(2, dtype=complex)
    for channels, serving in ([near, far], [True, False]), ([far, near], [False, True]):
        beams = [tracker.step(channels).beamformers for _ in range(60)][-1]
        assert [own.any() for own in beams] == serving


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"sites_per_user": 0}, "from 1 to 16384"),
        ({"backhaul_data_mbps": -1} | BAND, "from 0.001 to 1e"),
        ({"haps.backhaul_data_mbps": 100}, "set `radio.bandwidth_mhz`"),
        ({"cancel_within": "town"}, "'station', 'site' or 'network'"),
        ({"method": "price", "cancel_within": "network"}, "use --method compressed"),
        ({"cancel_within": "site"}, "use --method price"),
        ({"method": "centralized", "solver": "clarabel", "sites_per_user": 1}, "limited cooperation"),
    ],
    ids=str,
)
def test_bad_values_are_refused(settings, words):
    with pytest.raises(vhetnet.InputError, match=words):
        simulate(settings)


@pytest.mark.parametrize("site_of", ["abcde", ["a"], [1.5] * 5, [""] * 5])
def test_bad_sites_are_refused(site_of):
    with pytest.raises(vhetnet.InputError, match="site"):
        vhetnet.solve(network(0), 30, 30, site_of=site_of)


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"users_per_station": 5, "sites_per_user": 2, "subcarriers": 3},
        {"method": "admm"},
        {"radio.calibration_error_deg": 5, "haps.antennas": 2},
    ],
    ids=str,
)
def test_many_stations_in_one_process_answer_as_each_would_alone(monkeypatch, more):
    settings = {"method": "price", "users": 8, "macro.count": 9, "macro.antennas": 2, "csi_error_db": -20} | more
    together = simulate(settings, metered=True)
    monkeypatch.setattr("vhetnet.bs_agent.together.FEWEST_IN_A_BATCH", 100)
    alone = simulate(settings, metered=True)
    assert together["se"] == pytest.approx(alone["se"], rel=1e-7)
    assert together["traffic"] == alone["traffic"]


@pytest.mark.parametrize(("users", "share_left"), [(16, 1e-4), (100, 1e-4), (101, 1e-4), (140, 1e-3)])
def test_the_joint_designs_accuracy_has_no_jump_with_the_size(users, share_left):
    rng = np.random.default_rng(0)
    channels = gaussian(rng, 10, 16, users) * 10 ** rng.uniform(-1, 1, (10, 1, users))
    found, tight = (
        vhetnet.solve(
            channels, 30, 30, "compressed", csi_error_db=-20, settings={"users_per_station": users // 3} | more
        )
        for more in ({}, {"centralized.tolerance": 1e-8})
    )
    assert (found.status, 2 ** ((tight.pf - found.pf) / users) < 1 + share_left) == ("converged", True)
