"""A file is written whole, even if a user takes its folder away at the worst moment."""

import shutil

import pytest

from vhetnet.common.system.files import atomic, open_with_folder


@pytest.mark.parametrize("take_away", [shutil.rmtree, lambda folder: folder.rename(folder.with_name("moved"))])
def test_a_file_outlasts_the_loss_of_its_folder_while_it_is_written(tmp_path, take_away):
    path = tmp_path / "out" / "b" / "station.json"
    with atomic(path, 0o600) as file:
        file.write(b"before, ")
        take_away(tmp_path / "out")
        file.write(b"after")
    assert path.read_bytes() == b"before, after"
    assert (list(path.parent.iterdir()), path.stat().st_mode & 0o777) == ([path], 0o600)


def test_a_folder_that_goes_just_after_it_is_made_is_made_again(tmp_path):
    doomed = [tmp_path / "out"]

    def write(path):
        if doomed:
            doomed.pop().rmdir()
        path.write_text("kept")

    open_with_folder(tmp_path / "out" / "wire.jsonl", write)
    assert (tmp_path / "out" / "wire.jsonl").read_text() == "kept"
