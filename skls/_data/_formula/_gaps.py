"""Which missing values make an expression missing: all but those that `is.na` provides for."""

from ._expressions import Expression


def required_columns(node: Expression) -> list[str]:
    """The columns in which a gap leaves the expression without a value."""
    if node.kind != "call":
        return [] if node.kind == "constant" else [node.value]
    if node.value == "is.na" or _skips_gaps(node):
        return []
    parts = node.parts
    excused: list[set[str]] = [set() for _ in parts]
    if node.value in ("ifelse", "where"):
        excused[1:] = _present(parts[0], True), _present(parts[0], False)
    elif node.value in ("&", "|"):  # either side counts only if the other does not decide
        excused = [_present(other, node.value == "&") for other in reversed(parts)]
    names = (n for part, own in zip(parts, excused) for n in required_columns(part) if n not in own)
    return list(dict.fromkeys(names))


def _skips_gaps(node: Expression) -> bool:
    """As mean(x, na.rm=TRUE) does."""
    option = node.keywords.get("na.rm", node.keywords.get("na_rm"))
    return option is not None and option.value in (True, "TRUE", "True", "T")


def _present(condition: Expression, outcome: bool) -> set[str]:
    """The columns that cannot be missing where a condition has this outcome."""
    if condition.kind != "call":
        return set()
    name, parts = condition.value, condition.arguments
    if name == "is.na" and not outcome:
        return {parts[0].value}
    if name == "logical_not":
        return _present(parts[0], not outcome)
    if name in ("I", "&" if outcome else "|"):
        return set().union(*(_present(part, outcome) for part in parts))
    return set()
