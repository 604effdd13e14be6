"""The cards of a Nastran file, written again in the one spelling that meshio reads safely."""

import re
from collections.abc import Iterator

# The numbers of nodes that a card may have. Further fields are angles, offsets and the like.
_NODES = {
    "CTETRA": (4, 10),
    "CHEXA": (8, 20),
    "CPENTA": (6, 15),
    "CPYRAM": (5, 13),
    "CPYRA": (5, 13),
}
_NODES_OF_OTHERS = dict.fromkeys(["CBEAM", "CBUSH", "CBUSH1D", "CROD", "CGAP", "CBAR"], 2)
_NODES_OF_OTHERS |= dict.fromkeys(["CTRIA3", "CTRIAR"], 3)
_NODES_OF_OTHERS |= dict.fromkeys(["CQUAD4", "CQUADR", "CSHEAR"], 4)
_NODES_OF_OTHERS |= dict.fromkeys(["CTRIA6", "CTRAX6", "CTRIAX6"], 6) | {"CQUAD8": 8, "CQUAD9": 9}


def free_field(text: str) -> str:
    """Rewrite the nodes and elements of a Nastran file in free fields, one line for each card."""
    start = re.search(r"^\s*BEGIN\s+BULK.*", text, re.MULTILINE | re.IGNORECASE)
    if not start:
        raise ValueError("The file lacks the line BEGIN BULK.")
    lines = ["BEGIN BULK"]
    for name, *fields in _cards(text[start.end() :].upper()):
        fields += [""] * 22  # enough blanks for the longest card
        if name == "ENDDATA":
            return "\n".join([*lines, "ENDDATA", ""])
        if name.startswith("INCLUDE"):
            raise ValueError("meshio reads no INCLUDE. Export one flat file.")
        if name in ("GRID", "GRDSET") and fields[1].strip("0"):
            raise ValueError("meshio ignores local coordinate systems. Export global coordinates.")
        if name == "GRID":
            lines.append(",".join([name, fields[0], "", *map(_number, fields[2:5])]))
        elif name in _NODES or name in _NODES_OF_OTHERS:
            counts = _NODES.get(name) or [_NODES_OF_OTHERS[name]]
            nodes = [node for node in fields[2 : 2 + max(counts)] if node.strip("0")]
            if len(nodes) in counts:
                # Without a property, an element has that of its own number.
                lines.append(",".join([name, fields[0], fields[1] or fields[0], *nodes]))
            elif max(counts) > 2:  # a spring may end on the ground
                raise ValueError(f"{name} {fields[0]} has {len(nodes)} of its {max(counts)} nodes.")
    raise ValueError("The file is cut off: it lacks the line ENDDATA.")


def _cards(text: str) -> Iterator[list[str]]:
    """Yield each card's name and fields, from small, large or free fields on several lines."""
    card: list[str] = []
    for line in text.splitlines():
        line = line.partition("$")[0].expandtabs(8).rstrip()
        if not line or line.startswith(("//", "#")):
            continue
        head = (line.partition(",")[0] if "," in line else line[:8]).strip()
        count, width = (4, 16) if "*" in head else (8, 8)
        if "," in line:
            fields = [field.strip() for field in line.split(",")[1:]]
            has_mark = len(fields) == count + 1 and not fields[-1][:1].isdigit()
            if has_mark:  # the last field only says that the card goes on
                fields.pop()
        else:
            fields = [line[k : k + width].strip() for k in range(8, 72, width)]
        if head[:1] not in ("", "+", "*"):
            if card:
                yield card
            card = [head.rstrip("*")]
        if card:
            card += fields + [""] * (count - len(fields))
    if card:
        yield card


def _number(field: str) -> str:
    """Rewrite a number in Python's way. Nastran has 1.5D-3 and 1.5-3 too, and a blank for zero."""
    return repr(float(re.sub(r"(?<=[\d.])D?([+-])|D", r"E\1", field or "0")))
