"""Checks that src/ has the shape that ARCHITECTURE.md gives it.

A module imports only those that the page's table lists after it, so no imports go in a circle.
A type has its methods in one file, and the life of a call names no protocol.
"""

import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

ENTRY_POINTS = {"main", "fuzz"}
LIFE_OF_A_CALL = "exchange/mod.rs"
PROTOCOLS = re.compile(r"mcp|llm|rpc|openai|anthropic|gemini|bedrock|ollama|vertex", re.IGNORECASE)
INHERENT_IMPL = re.compile(r"^impl(?!.* for )(?:<[^>]*>)? (\w+)(?:<[^{]*>)? \{", re.MULTILINE)
TYPE = re.compile(r"^(?:pub(?:\(\w+\))? )?(?:struct|enum) (\w+)", re.MULTILINE)


def listed_modules(page: str) -> list[str]:
    """From the top down."""
    table = page.partition("| Module of `src/` |")[2].partition("\n\n")[0]
    return re.findall(r"^\| `(\w+)(?:/|\.rs)` \|", table, re.MULTILINE)


def imported_modules(path: Path, code: str) -> set[str]:
    """`path` is relative to src/, which says how many `super`s lead to the crate's root."""
    depth = len(path.parts) - (path.name == "mod.rs")
    # An inline `mod tests` is one level deeper, and its `super` is the file itself.
    own_code, _, tests = code.partition("\nmod tests {")
    own_code = re.sub(rf"(?<![\w:])(?:super::){{{depth}}}", "crate::", own_code)
    modules = set()
    for match in re.finditer(r"\bcrate::(?:(\w+)|\{([^;]*)\};)", own_code + tests):
        if match[1]:
            modules.add(match[1])
            continue
        group = match[2]
        while "{" in group:
            group = re.sub(r"\{[^{}]*\}", "", group)
        modules.update(re.findall(r"(?:^|,)\s*(\w+)", group))
    return modules


def problems(root: Path) -> Iterator[str]:
    order = listed_modules((root / "ARCHITECTURE.md").read_text())
    files_by_module = defaultdict(list)
    for file in sorted((root / "src").rglob("*.rs")):
        path = file.relative_to(root / "src")
        files_by_module[path.parts[0].removesuffix(".rs")].append((path, file.read_text()))

    for module in sorted((set(files_by_module) - ENTRY_POINTS) ^ set(order)):
        yield f"{module} is in only one of src/ and the table in ARCHITECTURE.md"
    for place, module in enumerate(order):
        for path, code in files_by_module[module]:
            for above in sorted(imported_modules(path, code) & set(order[:place])):
                yield f"src/{path} imports {above}, which stands above it"
            for name in sorted(set(INHERENT_IMPL.findall(code)) - set(TYPE.findall(code))):
                yield f"src/{path} adds methods to {name}, which another file defines"
            if str(path) == LIFE_OF_A_CALL and (protocol := PROTOCOLS.search(code)):
                yield f"src/{path} names a protocol: {protocol[0]}"


def main() -> None:
    root = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent.parent
    if found := list(problems(root)):
        sys.exit("\n".join(found))


if __name__ == "__main__":
    main()
