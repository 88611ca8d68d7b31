"""The means of `compare` over the frames that all methods share."""

import json

from vhetnet.launch.same_frames import over_frames


def test_a_mean_over_fewer_frames_than_are_compared_says_so(tmp_path):
    lines = [{"epoch": 2, "se": [1.0]}, {"epoch": 3, "se": [3.0]}]
    (tmp_path / "epochs.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
    result = {"method": "price", "se": [3.0]}
    assert over_frames(result, tmp_path, [2, 3]) == {"method": "price", "se": [2.0]}
    (warning,) = over_frames(result, tmp_path, [0, 1, 2, 3])["warnings"]
    assert "means over only 2 of the 4 frames" in warning
