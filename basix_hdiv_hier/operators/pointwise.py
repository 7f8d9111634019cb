"""The pointwise function of an operator: scalar expressions as compiled C.

The C holds no degree, size or number of the form, so one compilation serves all of those.
"""

from collections.abc import Sequence
from typing import Any

from ..kernels import compiler
from .graph import POINT, Input, Node, ordered

_CONDITIONS = {"<", ">", "<=", ">=", "==", "!=", "&", "|"}
_TEMPLATES = {
    **{op: f"{{0}} {op} {{1}}" for op in ("+", "-", "*", "/", *_CONDITIONS)},
    "neg": "-{0}",
    "not": "~{0}",
    "where": "where({0}, {1}, {2})",
}
#: Past this many operations, optimising would take many seconds.
_LONG = 8000


class Pointwise:
    """A function of `inputs` at each point, with one output for each given expression.

    Attributes:
        inputs: What it reads from the work space.
        constants: The numbers and the `Constant`s' components that it reads from a list.
    """

    def __init__(self, outputs: Sequence[Node]):
        self.inputs: list[Input] = []
        self.constants: list[Input | float] = []
        self.size = len(outputs)
        nodes = ordered(outputs)
        names = {node: f"t{i}" for i, node in enumerate(nodes)}
        once: list[str] = []
        each: list[str] = []
        places: dict[Node, list[int]] = {}
        for i, node in enumerate(outputs):
            places.setdefault(node, []).append(i)
        for node in nodes:
            kind = "mask" if node.op in _CONDITIONS or node.op == "not" else "vec"
            line = f"{kind} {names[node]} = {self._expression(node, names)};"
            (each if node.depends & POINT else once).append(line)
            each += [f"work[at[{i}] + q] = {names[node]};" for i in places.get(node, ())]
        self._long = len(nodes) > _LONG
        self._source = "\n".join(
            [
                '#include "simd.h"\n#include "pointwise.h"',
                "void pointwise(const step *s, long batch, vec *work) {",
                "const long *at = s->at;",
                *once,
                "for (long q = 0; q < s->points; q++) {",
                *each,
                "}}",
            ]
        )

    def _expression(self, node: Node, names: dict[Node, str]) -> str:
        if node.operands:
            operands = [names[operand] for operand in node.operands]
            call = f"v_{node.op}({operands[0]}, {operands[-1]})"
            return _TEMPLATES.get(node.op, call).format(*operands)
        if node.op == "number" or node.value.kind == "constant":
            self.constants.append(node.value)
            return f"SPLAT(s->constants[{len(self.constants) - 1}])"
        if node.value.kind == "weight":
            return "SPLAT(s->weights[q])"
        self.inputs.append(node.value)
        return f"work[at[{self.size + len(self.inputs) - 1}]{' + q' * bool(node.depends & POINT)}]"

    def compiled(self) -> Any:
        """The C function. Its `at` lists the outputs' places, then the inputs'."""
        flags = ("-O0",) if self._long else ("-O1", "-fexpensive-optimizations", "-ftree-vectorize")
        return compiler.load(self._source, flags).pointwise
