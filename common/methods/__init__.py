"""What both ends know about a method, and how one is found by its name."""

from vhetnet.common.methods.built_in import BUILT_IN, METHODS
from vhetnet.common.methods.choice import check_method, check_solver, refusal
from vhetnet.common.methods.registry import find_method, register_method
from vhetnet.common.settings.method_names import MethodName, method_name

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
