"""Compiles a member's program to vector machine code: one member in each SIMD lane.

jaxpr -> scalar graph (`translate`) -> LLVM IR (`emit`, `driver`) -> machine code (`target`).
"""

from .graph import Untranslatable
from .kernel import Kernel
from .series import taylor_terms
from .work import work_of

__all__ = ["Kernel", "Untranslatable", "taylor_terms", "work_of"]
