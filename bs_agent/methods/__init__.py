"""The agent's half of each method. A half takes and returns messages, and does no I/O."""

from vhetnet.bs_agent.methods.admm import AdmmHalf
from vhetnet.bs_agent.methods.base import Half
from vhetnet.bs_agent.methods.centralized import CentralizedHalf, CompressedHalf
from vhetnet.bs_agent.methods.local import MaximumRatioHalf
from vhetnet.bs_agent.methods.price import PriceHalf

HALVES: dict[str, type[Half]] = {
    "admm": AdmmHalf,
    "price": PriceHalf,
    "compressed": CompressedHalf,
    "centralized": CentralizedHalf,
    "centralized-rzf": CentralizedHalf,
    "local-rzf": Half,
    "mrt": MaximumRatioHalf,
}
