"""What a radio unit needs of a station: calibrated estimates, and weights as integers or as O-RAN sections."""

import struct
import subprocess
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
import zmq
from agent_support import TERMS
from scipy.io import savemat
from support import ROOT, free_port, gaussian

import vhetnet
from vhetnet import InputError, Release
from vhetnet.bs_agent.feeds.framing import tag_header
from vhetnet.bs_agent.output.delivery import IntegerScale
from vhetnet.bs_agent.output.feed import FeedSink
from vhetnet.bs_agent.output.oran import CPlane
from vhetnet.bs_agent.sources import source_of
from vhetnet.common.scenario import build_scenario
from vhetnet.common.settings.beams import OranSettings
from vhetnet.common.wire.messages import Welcome

FACTORS = np.array([1, 0.5j, -2, 1 + 1j])
WAITING = SimpleNamespace(timeout_s=60, max_age_s=None)


def station_source(csi, calibration, users=2):
    station = {"name": "a", "csi": csi, "calibration": str(calibration)}
    return closing(source_of(build_scenario({"users": users, "stations": [station]}), "a", calibration.parent))


def release(beams, **more):
    return Release("a", "run", 0, "converged", np.asarray(beams, complex), **more)


def csv(header, *columns):
    return lambda path: np.savetxt(path, np.column_stack(columns), "%.17g", ",", header=header, comments="")


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("vector.npy", lambda path: np.save(path, FACTORS)),
        ("row.mat", lambda path: savemat(path, {"c": FACTORS})),
        ("column.mat", lambda path: savemat(path, {"c": FACTORS[:, None]})),
        ("raw.bin", lambda path: FACTORS.astype("<c8").tofile(path)),
        ("parts.csv", csv("antenna,re,im", range(4), FACTORS.real, FACTORS.imag)),
        ("polar.csv", csv("antenna,magnitude,phase_deg", range(4), abs(FACTORS), np.angle(FACTORS, deg=True))),
    ],
)
def test_calibration_is_read_as_users_save_it(tmp_path, name, save):
    np.save(tmp_path / "h.npy", np.ones((4, 2), complex))
    save(tmp_path / name)
    with station_source(str(tmp_path / "h.npy"), tmp_path / name) as source:
        np.testing.assert_allclose(source.snapshot(0, WAITING).estimate[0, :, 1], FACTORS, atol=1e-12)


@pytest.mark.parametrize("convention", ["hermitian", "hx"])
@pytest.mark.parametrize("kind", ["file", "watch", "plugin", "stream"])
def test_every_source_applies_the_factors_once_and_in_its_own_convention(tmp_path, kind, convention):
    rng = np.random.default_rng(0)
    uplink, factors = gaussian(rng, 4, 2, 3).astype("c8"), gaussian(rng, 4, 3)
    np.save(tmp_path / "h.npy", uplink)
    np.save(tmp_path / "c.npy", factors)
    (tmp_path / f"{convention}_radio.py").write_text(
        f"import numpy\nread = lambda *_: numpy.load({str(tmp_path / 'h.npy')!r})"
    )
    with zmq.Context.instance().socket(zmq.PUSH) as radio:
        radio.linger, radio.sndtimeo = 0, 30_000
        address = f"tcp://127.0.0.1:{radio.bind_to_random_port('tcp://127.0.0.1')}?socket=pull"
        csi = {
            "plugin": {"plugin": f"{convention}_radio:read"},
            "stream": {"stream": address, "shape": uplink.shape},
        }.get(kind, {"file": str(tmp_path / "h.npy"), "watch": kind == "watch"})
        csi |= {"convention": convention, "axes": "antenna,user,subcarrier"}
        with station_source(csi, tmp_path / "c.npy") as source:
            if kind == "stream":
                radio.send(uplink.tobytes())
            first = source.snapshot(0, WAITING).estimate
            again = source.snapshot(1, SimpleNamespace(timeout_s=0.01, max_age_s=None)).estimate
    downlink = (uplink * factors[:, None]).transpose(2, 0, 1)
    for estimate in (first, again):
        np.testing.assert_allclose(estimate, downlink.conj() if convention == "hx" else downlink)


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        (FACTORS[:3], "holds 3 × 1 factors, but the station has 4 antennas"),
        (FACTORS * [1, 1, 0, 1], r"antenna 2 a factor of magnitude 0; it must be from 1e-15 to 1e\+15"),
        (FACTORS * [1, np.nan, 1, 1], "cannot use the calibration .*NaN"),
        (abs(FACTORS), "has only real numbers.*save a complex factor for each antenna"),
        (None, "cannot read the calibration .* No such file"),
    ],
)
def test_a_bad_calibration_is_explained(tmp_path, factors, message):
    np.save(tmp_path / "h.npy", np.ones((4, 2), complex))
    if factors is not None:
        np.save(tmp_path / "c.npy", factors)
    with pytest.raises(InputError, match=message):
        station_source(str(tmp_path / "h.npy"), tmp_path / "c.npy")


def test_a_simulated_station_takes_no_calibration(tmp_path):
    with pytest.raises(InputError, match="this channel is simulated"):
        station_source(None, tmp_path / "c.npy")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"full_scale": 0}, "from 1e-15 to 1e"),
        ({"oran": {"bits": 17}}, "from 2 to 16"),
        ({"oran": {"prbs": 2000}}, "from 1 to 1024"),
        ({"oran": {"extension": 2}}, "1 or 11"),
        ({"beam_format": "pcap"}, "'int16' or 'oran'"),
    ],
)
def test_a_bad_setting_names_the_range(keys, message):
    with pytest.raises(InputError, match=message):
        build_scenario({"stations": [{"name": "a", **keys}]})


def test_the_full_scale_holds_the_whole_budget_and_grows_rather_than_clips():
    warnings = []
    scale = IntegerScale(None, warnings.append)
    scale.accept(Welcome(**TERMS | {"power_dbm": 43.0}), subcarriers=2)  # √(10 W) is 3.16
    assert scale.stamped(release([[0j]])).full_scale == 4
    assert scale.stamped(release([[1 - 4j, 4]])).as_int16().tolist() == [[[8192, -32768], [32767, 0]]]
    assert not warnings
    for _ in range(2):
        assert scale.stamped(release([[1, 9j]])).as_int16().tolist() == [[[2048, 0], [0, 18432]]]
    assert len(warnings) == 1
    assert "exceeds the full scale of 4 √W" in warnings[0]
    assert scale.stamped(release([[1]])).full_scale == 4


def test_a_feed_of_integers_states_its_full_scale():
    endpoint, steps = f"tcp://127.0.0.1:{free_port()}", np.arange(6).reshape(2, 3) * (1 - 2j)
    address = f"{endpoint}?socket=push&format=int16&tags=true&axes=user,antenna"
    with closing(FeedSink(address)) as sink, zmq.Context.instance().socket(zmq.PULL) as radio:
        radio.rcvtimeo = 30_000
        radio.connect(endpoint)
        for stale, integers in enumerate(([0, 0, 3, -6, 1, -2, 4, -8, 2, -4, 5, -10], [0] * 12)):
            sink(release(steps / 2**16, full_scale=0.5, stale=bool(stale)))
            header = tag_header(stale, {"epoch": 0, "stale": bool(stale), "full_scale": 0.5})
            assert radio.recv() == header + struct.pack("<12h", *integers)


def test_a_run_calibrates_its_estimates_and_writes_every_format(lab):
    downlink = gaussian(np.random.default_rng(1), 2, 4, 2) * 1e-5
    for name, channel in zip("ab", downlink, strict=True):
        np.save(lab.folder / f"{name}.npy", channel / FACTORS[:, None])
    np.save(lab.folder / "c.npy", FACTORS)
    stations = [
        f'[[stations]]\nname = "{name}"\ncsi = {{ file = "{name}.npy", convention = "hx" }}\ncalibration = "c.npy"\n'
        f'power_dbm = 35\nbeam_format = "{beam_format}"\n'
        for name, beam_format in (("a", "int16"), ("b", "oran"))
    ]
    lab.scenario('users = 2\nmethod = "price"\n' + "".join(stations))
    lab.run().ends()
    expected = vhetnet.solve(list(downlink), 35, -100, "price", convention="hx").beamformers
    np.testing.assert_allclose([lab.beams("a"), lab.beams("b")], expected, atol=1e-6)

    record = lab.station("a")
    integers = np.fromfile(lab.out / "stations/a/beamformers.sc16", "<i2").reshape(*record["shape"], 2)
    assert record["full_scale"] == 2
    np.testing.assert_allclose(integers @ [1, 1j] * 2 / 32768, lab.beams("a"), atol=2 / 32768)
    np.testing.assert_array_equal(vhetnet.load_run(lab.out).release("a").as_int16(), integers)
    assert (lab.out / "stations/b/beamformers.pcap").stat().st_size == 24 + 2 * (16 + 60)


def test_a_section_byte_by_byte():
    """Two antennas at 4 bits. The weights are 7, −8, 1 and −1 thirty-seconds, so the exponent is 13."""
    beams = release(np.array([[7 - 8j], [1 - 1j]]) / 32, users=(5,), full_scale=1)
    frame = CPlane(OranSettings(bits=4), None, 2, 1, 1).capture(beams, 0)[24 + 16 + 12 :]
    ecpri, header, section = "aefe 1002 001c 0005 0080", "9000 0000 0101 0000", "0010 0000 fffe 8001"
    assert frame.rstrip(b"\0") == bytes.fromhex(f"{ecpri} {header} {section} 0102 410d 781f")


@pytest.mark.parametrize(
    ("settings", "size", "message"),
    [
        ({"extension": 1}, (256, 4, 1), "holds 1 to 254 antennas at 16 bits.*set oran.extension = 11"),
        ({}, (4, 4, 1200), "addresses 1 to 1024 resource blocks.*set oran.prbs"),
        ({"prbs": 7}, (4, 4, 24), "24 subcarriers do not cover oran.prbs = 7"),
        ({}, (4, 200, 200), "numbers 1 to 32767 beams"),
        ({"profile": "xran"}, (4, 4, 1), "8, 16, 32 or 64 antennas, and this station has 4"),
        ({"profile": "xran", "bits": 16}, (8, 4, 1), "8, 9, 10 or 12 bits, not 16; set oran.bits"),
    ],
)
def test_what_a_section_cannot_hold_is_refused(settings, size, message):
    with pytest.raises(InputError, match=message):
        CPlane(OranSettings(**settings), None, *size)


def test_resource_blocks_that_do_not_fit_are_refused_before_the_run(lab):
    lab.scenario('subcarriers = 13\n[[stations]]\nname = "a"\nbeam_format = "oran"\noran = { prbs = 30 }')
    assert "13 subcarriers do not cover oran.prbs = 30" in lab.run().ends(2)


def read_as_xran(capture, antennas):
    """For each eAxC, its 16-bit weights (bundles, antennas). What xran has no room for, or overflows on, fails."""
    users, rest = {}, capture[24:]
    while rest:
        (length,) = struct.unpack_from("<I", rest, 8)
        frame, rest = rest[16 : 16 + length], rest[16 + length :]
        user, sections, extension = int.from_bytes(frame[18:20]), frame[26], frame[38:]
        is_bundled = extension[0] == 11
        size = 4 * (int.from_bytes(extension[1:3]) if is_bundled else extension[1])
        head, gap = (6, 3) if is_bundled else (3, 1)
        bits = extension[head - 1] >> 4
        stride = gap + antennas * bits // 4
        starts = range(head, size - 4, stride)
        assert sections == 1
        assert bits in (8, 9, 10, 12)
        assert len(starts) <= 64
        for start in starts:
            digits = np.unpackbits(np.frombuffer(extension[start + gap : start + stride], np.uint8)).reshape(-1, bits)
            mantissas = digits @ np.array([-(2 ** (bits - 1)), *2 ** np.arange(bits - 2, -1, -1)])
            shifted = (mantissas << extension[start]).astype(np.int16)
            users.setdefault(user, []).append(shifted.reshape(-1, 2) @ [1, 1j])
    return np.array(list(users.values()))


@pytest.mark.parametrize(
    ("settings", "weight_bits", "bits", "antennas", "subcarriers"),
    [({}, None, 12, 64, 1), ({}, 6, 8, 8, 273), ({}, 11, 12, 16, 51), ({"bits": 10, "extension": 1}, 16, 10, 32, 5)],
)
def test_xran_reads_the_weights_back(settings, weight_bits, bits, antennas, subcarriers):
    beams = gaussian(np.random.default_rng(0), antennas, 3, subcarriers) * np.array([0.4, 0.002, 0])[:, None]
    beams[0, 0] = 1.99 - 2j  # the ends of the scale
    plane = CPlane(OranSettings(profile="xran", **settings), weight_bits, antennas, 3, subcarriers)
    read = read_as_xran(plane.capture(release(beams, full_scale=2), 0), antennas).transpose(2, 0, 1) * 2 / 2**15
    step = np.maximum(np.abs(beams).max(0) * 2.0 ** (2 - bits), 2 / 2**15)
    assert read.shape == beams.shape
    assert (np.abs(read - beams) <= step).all()


def test_xran_is_not_given_fewer_bits_than_were_scored():
    with pytest.raises(InputError, match=r"not 14; set radio\.weight_bits"):
        CPlane(OranSettings(profile="xran"), 14, 8, 1, 1)


def test_xran_reads_the_weights_that_the_ready_scenario_was_scored_with(lab):
    lab.start("run", ROOT / "deploy/scenarios/radio-unit.toml", "--out", "out", "--no-report").ends()
    beams, step = lab.beams("roof"), lab.station("roof")["full_scale"] / 2**15
    read = read_as_xran((lab.out / "stations/roof/beamformers.pcap").read_bytes(), len(beams)).transpose(2, 0, 1)
    np.testing.assert_allclose(read * step, beams, rtol=0, atol=step)
    assert np.mean(read * step == beams) > 0.5


def read_with_tshark(path, antennas):
    """For each eAxC, its weights (bundles, antennas) over the full scale, and its sections' resource blocks."""
    options = [f"-ooran_fh_cus.oran.{key}:{antennas}" for key in ("num_bf_antennas", "num_weights_per_bundle")]
    fields = [
        "_ws.malformed",
        *(f"oran_fh_cus.{key}" for key in ("ru_port_id", "bfwI", "bfwQ", "startPrbc", "numPrbc")),
    ]
    command = ["tshark", "-n", "-r", path, *options, "-Tfields", *(f"-e{field}" for field in fields)]
    users = {}
    for line in subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout.splitlines():
        malformed, user, *columns = line.split("\t")
        assert not malformed
        i, q, starts, counts = (np.array(column.split(","), float) for column in columns)
        weights, blocks = users.setdefault(int(user), ([], []))
        weights.extend((i + 1j * q).reshape(-1, antennas))
        blocks.extend(zip(starts, counts, strict=True))
    largest = max(np.abs(weights).max() for weights, _ in users.values())
    unit = 2**15 if largest > 2 else 1  # tshark 4.0 leaves out the factor 2^−15
    return {user: (np.array(weights) / unit, blocks) for user, (weights, blocks) in users.items()}


@pytest.mark.radio
@pytest.mark.parametrize(
    ("settings", "antennas", "subcarriers", "chosen", "prbs"),
    [
        ({}, 16, 1, [0], 0),
        ({"bits": 9}, 64, 1, [0], 0),
        ({"bits": 9, "extension": 11}, 16, 1, [0, 0], 273),
        ({"bits": 12, "prbs": 106}, 16, 53, range(53), 106),
        ({"bits": 7, "prbs": 10}, 4, 3, range(3), 10),
        ({"prbs": 2}, 8, 24, [7, 18], 2),
        ({"bits": 12, "extension": 1, "prbs": 80}, 16, 40, range(40), 80),
    ],
)
def test_tshark_reads_the_weights_back(tmp_path, settings, antennas, subcarriers, chosen, prbs):
    beams = gaussian(np.random.default_rng(0), antennas, 3, subcarriers) * np.array([0.4, 0.02, 0])[:, None]
    beams[..., 6:7] = 0  # an empty subcarrier
    beams[..., 5:6] *= subcarriers != 24  # and one beside it, where a resource block has to choose
    plane = CPlane(OranSettings(**settings), None, antennas, 3, subcarriers)
    (tmp_path / "b.pcap").write_bytes(plane.capture(release(beams, users=(1, 4, 9), full_scale=2), 1e9))
    users = read_with_tshark(tmp_path / "b.pcap", antennas)
    assert list(users) == [1, 4, 9]
    for column, (weights, blocks) in enumerate(users.values()):
        sent = beams[:, column, list(chosen)].T
        step = np.abs(sent).max(1, keepdims=True) * 2.0 ** (2 - settings.get("bits", 16))
        assert weights.shape == sent.shape
        assert (np.abs(2 * weights - sent) <= step).all()
        starts, counts = np.array(blocks).T
        assert [*starts, prbs] == [0, *np.cumsum(counts)]


@pytest.mark.radio
def test_tshark_reads_the_very_weights_that_the_ready_scenario_was_scored_with(lab):
    lab.scenario((ROOT / "deploy/scenarios/radio-unit.toml").read_text().replace(', profile = "xran"', ""))
    lab.run().ends()
    beams, full_scale = lab.beams("roof"), lab.station("roof")["full_scale"]
    users = read_with_tshark(lab.out / "stations/roof/beamformers.pcap", len(beams))
    read = np.array([weights for weights, _ in users.values()]).transpose(2, 0, 1) * full_scale
    np.testing.assert_allclose(read, beams, rtol=1e-5)  # tshark prints six digits; rounding again would show
