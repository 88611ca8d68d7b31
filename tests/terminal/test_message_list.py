"""`vhetnet traffic --values` explains what is no plain value once, and only where it occurs."""

import pytest

from vhetnet.terminal.message_list import message_texts


@pytest.mark.parametrize("quantize", [False, True])
def test_a_legend_comes_once_and_only_with_what_it_explains(lab, quantize):
    lab.run("--method", "admm", "--log-values", "--set", f"quantize={str(quantize).lower()}").ends()
    lines = lab.log("wire")
    text = "".join(message_texts(lines, "table", values=True))
    assert ("Δk" in text, text.count("Δk is not a value")) == (quantize, quantize)
    assert text.count("flags is a sum") == 1
    assert "flags" not in "".join(message_texts([line for line in lines if line["direction"] == "up"], "table", True))
