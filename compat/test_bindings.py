"""The C library and the Python package keep every released name, including those no test uses."""

import json
import re
import sys
from pathlib import Path
from typing import Any

from rig import CURRENT, RELEASED, output

BUFFER_LAYOUT = """
_Static_assert(sizeof(amo_buffer) == sizeof(struct released_buffer), "amo_buffer's size");
#define SAME_OFFSET(field) \\
    _Static_assert(offsetof(amo_buffer, field) == offsetof(struct released_buffer, field), #field)
SAME_OFFSET(data);
SAME_OFFSET(len);
SAME_OFFSET(capacity);
"""


def exported(build: Path) -> set[str]:
    """The shared library's symbols and its soname."""
    library = build / "lib/libamo.so"
    symbols = output("nm", "--dynamic", "--defined-only", "--just-symbols", library).split()
    return {*symbols, *re.findall(r"soname: \[(.*)\]", output("readelf", "--dynamic", library))}


def test_libamo_exports_every_released_symbol() -> None:
    released = exported(RELEASED)
    assert {"libamo.so.0", "amo_connect"} <= released
    assert released - exported(CURRENT) == set()


def test_the_header_keeps_every_prototype_constant_and_layout() -> None:
    header = (RELEASED / "include/amo.h").read_text()
    header = re.sub(r"/\*.*?\*/|//[^\n]*", "", header, flags=re.DOTALL)
    prototypes = re.findall(r"^(\w[\w *]*\b(amo_\w+)\([^;]*;)", header, re.MULTILINE)
    constants = re.findall(r"(AMO_\w+) (?:= )?(-?\d+)", header)
    [buffer] = re.findall(r"struct amo_buffer (\{.*?\})", header, re.DOTALL)
    assert {name for _, name in prototypes} == exported(RELEASED) - {"libamo.so.0"}
    assert {("AMO_FOREVER", "-1"), ("AMO_UNKNOWN", "2")} <= set(constants)

    source = ["#include <amo.h>", f"struct released_buffer {buffer};", BUFFER_LAYOUT]
    source += [f'_Static_assert({name} == {value}, "{name}");' for name, value in constants]
    # The first declaration fails if the function is gone, and the second if its type has changed.
    source += [f"extern __typeof__({name}) {name}; {text}" for text, name in prototypes]
    output("cc", "-fsyntax-only", f"-I{CURRENT}/include", "-xc", "-", stdin="\n".join(source))


def python_interface(build: Path) -> Any:
    script = Path(__file__).with_name("describe_package.py")
    return json.loads(output("env", f"PYTHONPATH={build}/python", sys.executable, script))


def test_the_python_package_keeps_every_name_parameter_and_base_class() -> None:
    released, current = python_interface(RELEASED), python_interface(CURRENT)
    assert "amo.aio.Client.call(timeout at 3)" in released["offered"]
    assert set(released["offered"]) - set(current["offered"]) == set()
    for function, parameters in released["required"].items():
        assert set(current["required"][function]) <= set(parameters), function
