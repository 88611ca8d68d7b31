"""Percentiles over all users, and paired differences, against plain NumPy and SciPy."""

import csv

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vhetnet
from vhetnet.studies import statistics
from vhetnet.studies.statistics import PooledPercentile

SMALL = {"users": 5, "macro.count": 1, "macro.antennas": 4, "haps.antennas": 4, "radio.bandwidth_mhz": 20}


def clustered(rng, networks, users):
    """Users with a standard normal figure, of which half the variance is their network's."""
    return ((rng.standard_normal((networks, 1)) + rng.standard_normal((networks, users))) / np.sqrt(2)).tolist()


@pytest.mark.parametrize("percent", [5, 50])
def test_a_resample_is_the_percentile_of_the_networks_drawn(percent):
    networks = [np.random.default_rng(n).random(3 + n).tolist() for n in range(6)]
    draws = np.random.default_rng(6).multinomial(6, [1 / 6] * 6, statistics.RESAMPLES)
    plain = [np.percentile(np.repeat(np.concatenate(networks), np.repeat(d, range(3, 9))), percent) for d in draws]
    found = PooledPercentile(networks, percent).estimate()
    assert found.mean == pytest.approx(np.percentile(np.concatenate(networks), percent))
    assert found.margin == pytest.approx(stats.t.ppf(0.975, 5) * np.std(plain, ddof=1) * np.sqrt(6 / 5))


@pytest.mark.slow
@pytest.mark.parametrize(("percent", "documented"), [(5, 0.89), (50, 0.95)])
def test_an_interval_covers_the_true_percentile_although_users_are_correlated(percent, documented):
    rng = np.random.default_rng(percent)
    intervals = [PooledPercentile(clustered(rng, 20, 10), percent).estimate().interval for _ in range(200)]
    covered = [low < stats.norm.ppf(percent / 100) < high for low, high in intervals]
    assert np.mean(covered) == pytest.approx(documented, abs=0.045)


def test_pairing_cancels_what_the_networks_share():
    networks = clustered(np.random.default_rng(0), 10, 8)
    before, after = PooledPercentile(networks, 50), PooledPercentile((np.array(networks) + 0.1).tolist(), 50)
    assert before.estimate().margin > 0.2
    assert after.gain_over(before) == pytest.approx((0.1, 0), abs=1e-12)


def test_a_sweep_gives_percentiles_differences_and_each_users_figures(tmp_path):
    vary, methods = {"haps.power_dbm": [30, 52]}, ["mrt", "price"]
    rows = pd.DataFrame(vhetnet.sweep(None, vary, methods, 4, settings=SMALL, out=tmp_path, per_user=True))
    cases = dict(list(rows.groupby(["haps.power_dbm", "method"])))
    assert rows.explode(["se", "rate_mbps"]).shape[0] == 2 * 2 * 4 * 5
    assert np.allclose(rows.p5_se, [np.percentile(se, 5) for se in rows.se])

    def read(name, *keys):
        with (tmp_path / name).open() as file:
            return {tuple(row[key] for key in ("haps.power_dbm", "method", *keys)): row for row in csv.DictReader(file)}

    def pooled(case, percent):
        return np.percentile(np.concatenate(cases[case].rate_mbps.tolist()), percent)

    percentiles = read("percentiles.csv", "metric")
    assert float(percentiles["52", "price", "p5_mbps"]["value"]) == pytest.approx(pooled((52, "price"), 5))
    differences = read("differences.csv", "differs_in", "against", "metric")
    assert {key[:4] for key in differences} == {
        ("30", "price", "method", "mrt"),
        ("52", "price", "method", "mrt"),
        ("52", "mrt", "haps.power_dbm", "30"),
        ("52", "price", "haps.power_dbm", "30"),
    }
    median = differences["52", "price", "method", "mrt", "median_mbps"]
    assert float(median["difference"]) == pytest.approx(pooled((52, "price"), 50) - pooled((52, "mrt"), 50))
    mean = differences["52", "price", "haps.power_dbm", "30", "mean_se"]
    paired = stats.ttest_rel(cases[52, "price"].mean_se, cases[30, "price"].mean_se).confidence_interval()
    assert (float(mean["ci_low"]), float(mean["ci_high"])) == pytest.approx(tuple(paired))
