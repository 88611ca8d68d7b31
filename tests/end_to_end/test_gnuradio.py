"""The streams against GNU Radio's own blocks, and the beams on a waveform. `make test-radio` runs these.

GNURADIO_PYTHON names a Python that has GNU Radio.
"""

import json
import subprocess
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest
from scipy.special import j0
from support import eventually, gaussian

from benchmarks.radio_example import EXAMPLE, agents, flowgraph, gnuradio_python, scenario_text
from vhetnet import Release
from vhetnet.bs_agent.output.feed import FeedSink
from vhetnet.bs_agent.sources.feed import FeedSource
from vhetnet.common.settings.csi import Csi
from vhetnet.coordinator.records.logs import read_log

pytestmark = pytest.mark.radio
PATIENT = "--set=run.timeout_s=60"
BLOCKS = [
    ("sub_source", "pub", "pub_sink", "sub"),
    ("pull_source", "push", "push_sink", "pull"),
    ("req_source", "rep", "rep_sink", "req"),
]
"""GNU Radio's block for beams and our socket for it, then the same for estimates."""


@pytest.fixture(autouse=True)
def python():
    assert gnuradio_python(), "these tests need GNU Radio; install Debian's package gnuradio, or set GNURADIO_PYTHON"
    return gnuradio_python()


@pytest.fixture
def stack(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # for the short paths of ipc:// sockets
    with ExitStack() as stack:
        yield stack


def start_stock_blocks(stack, python, links):
    peer = subprocess.Popen([python, Path(__file__).with_name("gnuradio_peer.py"), json.dumps(links)])
    stack.callback(peer.wait)
    stack.callback(peer.kill)


def open_source(stack, address):
    return stack.enter_context(closing(FeedSource(Csi(stream=address, shape=(2, 3)), None)))


def test_frames_pass_through_every_kind_of_stock_block(stack, python):
    cases = [(*names, tags, "") for names in BLOCKS for tags in (False, True)]
    cases += [(*BLOCKS[0], tags, "roof") for tags in (False, True)]
    links, ends = [], []
    for number, (source, beam_socket, sink, estimate_socket, tags, key) in enumerate(cases):
        beams, estimates, keyed = f"ipc://beams{number}", f"ipc://estimates{number}", f"&key={key}" if key else ""
        links.append({"source": source, "beams": beams, "sink": sink, "estimates": estimates, "tags": tags, "key": key})
        ours = stack.enter_context(closing(FeedSink(f"{beams}?socket={beam_socket}&tags={tags}{keyed}")))
        ends.append((ours, open_source(stack, f"{estimates}?socket={estimate_socket}{keyed}")))
    start_stock_blocks(stack, python, links)

    rng = np.random.default_rng(0)
    for sink, source in ends:

        def echo(beams, wait_s, sink=sink, source=source):
            sink(Release("roof", "run", 3, "converged", beams))
            frame = source.next_frame(wait_s)
            return frame is not None and np.array_equal(frame.estimate[0], beams.astype("c8"))

        eventually(lambda: echo(np.zeros((2, 3)), 0.1), 120)  # a PUB socket drops what comes before a subscriber
        for beams in gaussian(rng, 5, 2, 3):
            eventually(lambda beams=beams: echo(beams, 30))
        assert source.counts.malformed == 0


def test_several_vectors_in_a_message_with_tags_of_every_kind(stack, python):
    links = [{"sink": "push_sink", "estimates": f"ipc://tags-{tags}", "tags": tags} for tags in (False, True)]
    sources = [open_source(stack, f"{link['estimates']}?socket=pull") for link in links]
    start_stock_blocks(stack, python, links)
    for source in sources:
        eventually(lambda source=source: source.counts.received == 50, 120)
        frame = source.next_frame(0)
        assert (frame.sequence, frame.dropped, source.counts.malformed) == (49, 49, 0)
        np.testing.assert_array_equal(frame.estimate.ravel(), 49 + 1j * np.arange(6))


def test_the_flowgraphs_fading_has_clarkes_correlation(python):
    script = (
        "import numpy as np, air; fading = air.ClarkeFading(np.ones((100, 50)), 1.4, np.random.default_rng(0));"
        "print([float(np.mean(fading.at(t) * fading.at(0).conj()).real) for t in (0, 0.01, 0.03, 0.05, 0.5)])"
    )
    measured = json.loads(subprocess.check_output([python, "-c", script], cwd=EXAMPLE))
    expected = j0(2 * np.pi * 1.4 * 2.545e9 / 3e8 * np.array([0, 0.01, 0.03, 0.05, 0.5]))
    np.testing.assert_allclose(measured, expected, atol=0.05)


def gap_on_a_still_channel_db(folder, scenario, *flags):
    """For each user, the SINR that vhetnet reports less that of the received samples. Both are means over estimates."""
    with agents(folder, scenario, "--method=price", PATIENT):
        measured = flowgraph(folder, "--speed=0", "--frames=200", "--skip=20", "--hold=4", *flags)
    reported = np.mean(
        [2 ** np.array(line["se"]) - 1 for line in read_log(folder / "out", "epochs") if line.get("se")], 0
    )
    gap_db = 10 * np.log10(reported) - measured["sinr_db"]
    print(f"SINR from the samples {np.round(measured['sinr_db'], 2)} dB; ours is higher by {np.round(gap_db, 2)} dB")
    return gap_db


def agrees(gap_db):
    return np.abs(gap_db).max() <= 1


def test_the_sinr_of_the_samples_agrees_with_ours_on_a_still_channel(tmp_path):
    assert agrees(gap_on_a_still_channel_db(tmp_path, scenario_text()))


def test_the_sinr_of_the_samples_agrees_with_ours_through_distorting_amplifiers(tmp_path):
    distorting = scenario_text().replace("evm_percent = 0", "evm_percent = 12.5")
    assert np.abs(gap_on_a_still_channel_db(tmp_path, distorting)).max() <= 0.5


def test_distortion_that_the_agents_are_not_told_of_fails_that_check(tmp_path):
    assert gap_on_a_still_channel_db(tmp_path, scenario_text(), "--evm=12.5").min() > 1


def test_the_wrong_convention_fails_that_check(tmp_path):
    gap_db = gap_on_a_still_channel_db(tmp_path, scenario_text().replace('"hx"', '"hermitian"'))
    assert not agrees(gap_db)
    assert gap_db.min() > 10


@pytest.mark.parametrize(
    "flaws", [(), ("--phase-jumps=180", "--gain-steps=3", "--time-jitter=0.3")], ids=["ideal", "real"]
)
def test_track_beats_held_beams_on_a_moving_channel(tmp_path, flaws):
    """The held beams have every advantage: `price` solves each estimate anew, and the radio waits for it."""
    se = {}
    for method in ("track", "price"):
        (folder := tmp_path / method).mkdir()
        with agents(folder, scenario_text(), f"--method={method}", PATIENT):
            se[method] = np.array(flowgraph(folder, "--frames=400", *flaws)["se"])
        print(f"{method}: SE from the samples {np.round(se[method], 2)}, mean {se[method].mean():.2f} b/s/Hz")
    assert (se["track"] > se["price"] + 0.5).all()


def test_cancellation_raises_the_se_of_the_received_samples(tmp_path):
    """The stations' frame numbers are the offsets of the flowgraph's streams."""
    se = {}
    for method in ("track", "joint-track"):
        (folder := tmp_path / method).mkdir()
        with agents(folder, scenario_text(), f"--method={method}", PATIENT):
            se[method] = np.mean(flowgraph(folder, "--frames=800", "--skip=400", "--frame-ms=1")["se"])
        print(f"{method}: mean SE from the samples {se[method]:.2f} b/s/Hz")
    assert max(line["plans"]["share"] for line in read_log(folder / "out", "epochs") if "plans" in line) > 0.5
    assert se["joint-track"] > se["track"] + 0.3
