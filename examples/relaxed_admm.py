"""The paper's ADMM with over-relaxation, as a method that extends the built-in one.

    vhetnet compare examples/relaxed_admm.toml --methods admm,relaxed_admm:RelaxedAdmm

Block 1's answer x is carried beyond what the stations last agreed to, x̄ − z, before they get it. The messages, the
stations' side and the stopping rules are those of `admm`, so at a factor of 1 this is `admm` to the byte.
"""

# ruff: noqa: RUF012
import numpy as np

import vhetnet


class RelaxedAdmm(vhetnet.Admm):
    options = {"factor": 1.3}

    def propose(self, network: vhetnet.Network, variables: vhetnet.Consensus, block1: np.ndarray) -> np.ndarray:
        factor = network.options["factor"]
        return factor * block1 + (1 - factor) * (variables.local - variables.slack)
