"""The agent's half of each method. A half takes and returns messages, and does no I/O."""

from bs_agent.methods.admm import AdmmHalf
from bs_agent.methods.base import Half
from bs_agent.methods.centralized import CentralizedHalf, CompressedHalf
from bs_agent.methods.local import MaximumRatioHalf
from bs_agent.methods.price import PriceHalf

HALVES: dict[str, type[Half]] = {
    "admm": AdmmHalf,
    "price": PriceHalf,
    "compressed": CompressedHalf,
    "centralized": CentralizedHalf,
    "centralized-rzf": CentralizedHalf,
    "local-rzf": Half,
    "mrt": MaximumRatioHalf,
}
