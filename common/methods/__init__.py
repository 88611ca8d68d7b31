"""What both ends know about a method, and how one is found by its name."""

from vhetnet.common.methods.built_in import BUILT_IN, METHODS
from vhetnet.common.methods.choice import check_method, check_solver, refusal
from vhetnet.common.methods.registry import MethodName, find_method, method_name, register_method

__all__ = [
    "BUILT_IN",
    "METHODS",
    "MethodName",
    "check_method",
    "check_solver",
    "find_method",
    "method_name",
    "refusal",
    "register_method",
]
