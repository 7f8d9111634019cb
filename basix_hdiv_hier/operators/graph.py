"""Scalar expressions at one point, each distinct one stored once, and their derivatives."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

#: What a node depends on: the test function, the trial function, the point within its cell.
TEST, TRIAL, POINT = 1, 2, 4


class NotCovered(Exception):
    """A form holds something that the engine does not handle, which the message names."""


class Input(NamedTuple):
    """A number that a pointwise function is given.

    Attributes:
        kind: "argument", "coefficient", "x" (less the cell's first node), "weight", "constant",
            "given" for `PointValues`, or "entity" for a number of the cell or facet.
        source: Which one of that kind.
        component: Its flattened component on the reference cell.
        derivative: How often it is differentiated along each reference axis.
        side: 1 for the "-" side of an interior facet, else 0.
    """

    kind: str
    source: Any = 0
    component: int = 0
    derivative: tuple[int, ...] = ()
    side: int = 0


class Node:
    """An operation and its operands; for "number" and "input", its `value`."""

    __slots__ = ("depends", "graph", "number", "op", "operands", "value")

    def __init__(self, graph: Graph, op: str, operands: tuple[Node, ...], value: Any, depends: int):
        self.graph, self.op, self.operands, self.value = graph, op, operands, value
        self.depends, self.number = depends, len(graph.nodes)

    def __add__(self, other: Node) -> Node:
        graph = self.graph
        if self is graph.zero or other is graph.zero:
            return other if self is graph.zero else self
        if self.op == other.op == "number":
            return graph.number(self.value + other.value)
        if other.op == "neg" or self.op == "neg":
            return self - other.operands[0] if other.op == "neg" else other - self.operands[0]
        return graph.commuting("+", self, other)

    def __sub__(self, other: Node) -> Node:
        if other.op in ("neg", "number") or self is self.graph.zero:
            return self + -other
        return self.graph.zero if self is other else self.graph.node("-", self, other)

    def __neg__(self) -> Node:
        if self.op == "number":
            return self.graph.number(-self.value)
        return self.operands[0] if self.op == "neg" else self.graph.node("neg", self)

    def __mul__(self, other: Node) -> Node:
        for a, b in ((self, other), (other, self)):
            if a.op == "number":
                if b.op == "number":
                    return self.graph.number(a.value * b.value)
                if a.value in (0, 1, -1):
                    return a if a.value == 0 else b if a.value == 1 else -b
            if a.op == "neg":
                return -(a.operands[0] * b)
        return self.graph.commuting("*", self, other)

    def __truediv__(self, other: Node) -> Node:
        if self.depends & (TEST | TRIAL) or self.depends & ~other.depends:
            return self * (self.graph.one / other)  # The reciprocal is shared, or leaves the loop.
        if self is self.graph.zero or other is self.graph.one:
            return self
        return self.graph.node("/", self, other)


class Graph:
    """The nodes of one integrand."""

    def __init__(self) -> None:
        self.nodes: dict[Any, Node] = {}
        self.zero, self.one = self.number(0.0), self.number(1.0)
        self._expansions: dict[tuple[Node, int], dict[Input, Node]] = {}

    def _leaf(self, op: str, value: Any, depends: int) -> Node:
        if (op, value) not in self.nodes:
            self.nodes[op, value] = Node(self, op, (), value, depends)
        return self.nodes[op, value]

    def number(self, value: float) -> Node:
        return self._leaf("number", float(value), 0)

    def input(self, key: Input) -> Node:
        depends = 0 if key.kind in ("constant", "entity") else POINT
        if key.kind == "argument":
            depends |= TRIAL if key.source else TEST
        return self._leaf("input", key, depends)

    def node(self, op: str, *operands: Node) -> Node:
        found = self.nodes.get((op, operands))
        if found is None:
            depends = 0
            for operand in operands:
                depends |= operand.depends
            found = self.nodes[op, operands] = Node(self, op, operands, None, depends)
        return found

    def commuting(self, op: str, a: Node, b: Node) -> Node:
        return self.node(op, a, b) if a.number < b.number else self.node(op, b, a)

    def where(self, condition: Node, a: Node, b: Node) -> Node:
        return a if a is b else self.node("where", condition, a, b)

    def identify(self, node: Node, simpler: Node) -> None:
        """From now on, the operation that gave `node` gives an equal node instead."""
        if node.op in ("+", "-"):
            self.nodes[node.op, node.operands] = simpler

    def derivative(self, root: Node, of_input: Callable[[Input], Node], known: dict) -> Node:
        """The derivative of a rational expression, given its inputs'. `known` keeps results."""
        for node in ordered([root], lambda node: node not in known):
            a, b, *_ = *node.operands, self.zero, self.zero
            da, db = known.get(a, self.zero), known.get(b, self.zero)
            if node.op == "input":
                known[node] = of_input(node.value)
            elif da is db is self.zero and node.op != "where":
                known[node] = self.zero
            elif node.op in ("+", "-", "neg"):
                known[node] = da + db if node.op == "+" else da - db if node.op == "-" else -da
            elif node.op in ("*", "/"):
                known[node] = da * b + a * db if node.op == "*" else (da - node * db) / b
            else:
                raise NotCovered(f"the gradient of {node.op}")
        return known[root]

    def expand(self, root: Node, argument: int) -> dict[Input, Node]:
        """The factor of each input of TEST or TRIAL in an expression that is linear in them."""
        known, zero = self._expansions, self.zero

        def wanted(node: Node) -> bool:
            return bool(node.depends & argument) and (node, argument) not in known

        for node in ordered([root], wanted):
            if node.op == "input":
                result = {node.value: self.one}
            elif node.op == "*":
                a, b = node.operands[:: 1 if node.operands[0].depends & argument else -1]
                result = {key: factor * b for key, factor in known[a, argument].items()}
            elif node.op == "neg":
                result = {key: -f for key, f in known[node.operands[0], argument].items()}
            else:
                first, second = (known.get((n, argument), {}) for n in node.operands[-2:])
                pairs = {k: (first.get(k, zero), second.get(k, zero)) for k in first | second}
                if node.op == "where":
                    result = {k: self.where(node.operands[0], *p) for k, p in pairs.items()}
                else:
                    result = {k: x + y if node.op == "+" else x - y for k, (x, y) in pairs.items()}
            known[node, argument] = result
        return {k: f for k, f in known.get((root, argument), {}).items() if f is not zero}

    def transpose(self, root: Node) -> dict[Input, Node]:
        """The same as `expand(root, TEST)`, by a backward pass that costs as much as the root."""
        zero, adjoints = self.zero, {root: self.one}
        result: dict[Input, Node] = {}

        def add(target: dict, key: Any, value: Node) -> None:
            target[key] = target.get(key, zero) + value

        for node in reversed(ordered([root], lambda node: bool(node.depends & TEST))):
            adjoint = adjoints.get(node, zero)
            if node.op in ("input", "where"):  # A branch that is not taken may hold NaN.
                for key, factor in self.expand(node, TEST).items():
                    add(result, key, adjoint * factor)
            elif node.op == "*":
                a, b = node.operands[:: 1 if node.operands[0].depends & TEST else -1]
                add(adjoints, a, adjoint * b)
            else:
                add(adjoints, node.operands[0], -adjoint if node.op == "neg" else adjoint)
                if node.op != "neg":
                    add(adjoints, node.operands[1], adjoint if node.op == "+" else -adjoint)
        return {key: result[key] for key in sorted(result) if result[key] is not zero}


def ordered(roots: Iterable[Node], wanted: Callable[[Node], bool] = lambda _: True) -> list[Node]:
    """The wanted nodes that some roots reach through wanted nodes, each after its operands."""
    result, seen = [], set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, done = stack.pop()
        if done:
            result.append(node)
        elif node not in seen and wanted(node):
            seen.add(node)
            stack.append((node, True))
            stack.extend((operand, False) for operand in node.operands)
    return result
