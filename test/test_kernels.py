"""Entry points, their cache, and the fallbacks for a numba that does not work."""

import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from inekf_ros.errors import InekfError
from inekf_ros.kernels import extensions, jit
from inekf_ros.kernels.cache import cache_root
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import Vec, get, put
from inekf_ros.lie import so3
from inekf_ros.precompile import precompile

ROOT = Path(__file__).resolve().parents[1]

# A small project: an entry point, a kernel in a sub-folder, and files that hold no kernel.
PROJECT = {
    "parts/constants.py": "SCALE = 2.0",
    "parts/plain.py": "def report(): return 1",
    "parts/layout.py": """
from collections import namedtuple
Inner = namedtuple("Inner", "a b scale")
Memory = namedtuple("Memory", "inner out")
""",
    "parts/deep/model.py": """
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import cross, get
from parts import constants, layout, plain
@kernel
def inner_of(m) -> layout.Inner:
    return m.inner
@kernel
def product(inner):
    return constants.SCALE * inner.scale.value * cross(get(inner.a), get(inner.b))
""",
    "main.py": """
import numpy as np
from inekf_ros.kernels import jit
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import put
from parts.deep import model
from parts.layout import Inner, Memory
class Scale(Record):
    value: float
def run(m, k):
    put(m.out, model.product(model.inner_of(m)))
    return k
x, y, _ = np.eye(3)
m = Memory(Inner(a=x, b=y, scale=Scale.new(value=3.0)), np.zeros(3))
jit.bind(run, m)(1)
print(m.out[2], jit.COMPILED, bool(jit._linking), bool(jit._pinning))
print("" if jit.COMPILED else jit.no_numba_finding())
""",
}
UNTESTED = "import numba; numba.version_info = numba.version_info._replace(short=(9, 0))\n"
WORKS = ("6.0 True True True", "")
CANNOT_COMPILE = """
import inekf_ros.kernels, numba.core.compiler
def fail(*_, **__): raise RuntimeError("LLVM has no such target")
numba.core.compiler.compile_extra = fail
"""


@pytest.fixture
def project(tmp_path):
    for name, text in PROJECT.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    return tmp_path


@pytest.fixture
def needs_numba():
    if pytest.importorskip("numba").config.DISABLE_JIT:
        pytest.skip("NUMBA_DISABLE_JIT is set")


def start(project, prelude=""):
    environment = {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": str(project / "cache")}
    return subprocess.Popen(
        [sys.executable, "-B", "-c", f"{prelude}\nimport main"],
        cwd=project,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    """(result, compiled, with linking, with pinning) as printed, and the finding."""
    output, errors = process.communicate()
    assert (process.returncode, errors) == (0, "")
    return tuple(output.splitlines())


def run(project, prelude=""):
    return finish(start(project, prelude))


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


class Total(Record):
    calls: int
    vector: Vec


class Rotated(NamedTuple):
    total: Total
    vectors: np.ndarray


def _sum_rotated(rotated, rotation_vector, scale):
    R, total = so3.exp(scale * get(rotation_vector)), rotated.total
    for k in range(len(rotated.vectors)):
        put(total.vector, get(total.vector) + R @ get(rotated.vectors[k]))
    total.calls += 1
    return total.calls


def test_an_entry_point_takes_scalars_arrays_and_records():
    rotated = Rotated(Total.new(), np.random.default_rng(0).normal(size=(5, 3)))
    rotation_vector, call = np.array([0.3, -0.2, 0.5]), jit.compiled(_sum_rotated)
    assert (call is not _sum_rotated) == jit.COMPILED
    assert [call(rotated, rotation_vector, 2.0) for _ in range(2)] == [1, 2]
    expected = 2 * Rotation.from_rotvec(2 * rotation_vector).apply(rotated.vectors).sum(axis=0)
    assert np.allclose(rotated.total.vector, expected, rtol=0, atol=1e-12)


@jit.kernel
def _pick(values, k):
    return values[k]


def _index(cube, out, i, j):
    out[0], out[1], out[-1] = cube[i, j, -1], cube[i][j][2] ** 2, len(cube[i]) + cube[i, j].size
    out[2] = cube[:, j][i, 1] + get(cube[i, :, 1])[2]  # these views are not contiguous
    cube[i, j, 0] = _pick((7, 8), i)


@pytest.mark.parametrize(("i", "j"), [(0, 0), (1, 2), (-1, -3)])
def test_compiled_indexing_agrees_with_numpy(i, j):
    results = []
    for function in (_index, jit.compiled(_index)):
        cube, out = np.random.default_rng(0).normal(size=(4, 3, 5)), np.zeros(4)
        function(cube, out, i, j)
        results.append(np.append(cube, out))
    assert np.allclose(*results, rtol=0, atol=1e-15)


def test_an_exception_in_a_kernel_reaches_python():
    with pytest.raises(IndexError):
        jit.compiled(_index)(np.zeros((4, 3, 5)), np.zeros(4), 2, 0)


def test_the_cache_follows_kernels_constants_and_fields_but_not_plain_python(project, needs_numba):
    def cached():
        return {file: file.stat().st_mtime_ns for file in project.glob("cache/**/*.nbc")}

    assert run(project) == WORKS
    before = cached()
    edit(project / "parts/plain.py", "1", "2")
    edit(project / "parts/constants.py", "2.0", "2.0  # a comment")
    assert run(project)[0].startswith("6.0") and cached() == before != {}
    edit(project / "parts/constants.py", "2.0", "5.0")
    assert run(project)[0].startswith("15.0")
    edit(project / "parts/deep/model.py", "return constants", "return -constants")
    assert run(project)[0].startswith("-15.0")
    edit(project / "parts/layout.py", "a b", "b a")
    assert run(project)[0].startswith("-15.0")  # old code would read a for b


def test_processes_share_a_cold_cache_and_replace_a_damaged_file(project, needs_numba):
    assert [*map(finish, [start(project), start(project)])] == [WORKS] * 2
    (file,) = (path for path in project.glob("cache/**/*") if path.is_file())
    content = bytearray(file.read_bytes())
    content[content.index(b"\x7fELF") + 100] ^= 0xFF  # in the machine code, which pickle accepts
    file.write_bytes(content)
    assert run(project) == WORKS and file.read_bytes() != content

    # The new file is enough, in a folder that nobody can write to. Root ignores permissions.
    read_only = """
import os, sys
def refuse(event, arguments):
    if event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
        raise PermissionError(13, "Permission denied")
sys.addaudithook(refuse)
"""
    assert run(project, CANNOT_COMPILE + read_only) == WORKS
    file.write_bytes(b"")
    assert run(project, read_only) == WORKS and not file.read_bytes()


def test_it_compiles_beside_the_coverage_of_ubuntu(project, needs_numba):
    (project / "coverage.py").write_text("__version__ = '6.2'")  # which has no `coverage.types`
    prelude = "import inekf_ros.kernels, coverage; assert coverage.__version__ == '6.2'"
    assert run(project, prelude) == WORKS


@pytest.mark.parametrize("call", ["jit.bind(run, m)(1)", "jit.compiled(run)(m, 1)"])
def test_a_numba_that_fails_to_compile_is_named(project, needs_numba, call):
    edit(project / "main.py", "jit.bind(run, m)(1)", call)
    output, errors = start(project, CANNOT_COMPILE).communicate()
    assert output.startswith("6.0 False") and "Traceback" not in errors
    assert all("[no-numba]" in text and "no such target" in text for text in (output, errors))


def test_after_inekf_compile_no_robot_or_sensor_compiles(needs_numba):
    assert precompile().endswith(f"cached in {cache_root()}.")
    source = "".join(file.read_text() for file in (ROOT / "inekf_ros").rglob("*.py"))
    entry_points = len(
        re.findall(r"^@compiled$|= (?:jit\.)?(?:bind|compiled)\(\w+(?:, \w+)?\)$", source, re.M)
    )
    code = f"""
from inekf_ros import Estimator, load_config
from inekf_ros.kernels import jit
from inekf_ros.precompile import precompile
precompile()
assert len(jit.storage.files) >= {entry_points}, "precompile.py misses an entry point"
Estimator(load_config("go2"))
Estimator(load_config("cassie", {{"camera.features_topic": "f", "filter.error": "left"}}))
assert jit.COMPILED
"""
    subprocess.run([sys.executable, "-c", CANNOT_COMPILE + code], cwd=ROOT, check=True)


def test_inekf_compile_fails_if_it_cannot_cache(needs_numba, monkeypatch):
    monkeypatch.setitem(jit.storage.files, Path("code"), OSError(30, "Read-only file system"))
    with pytest.raises(InekfError, match=r"Read-only file system\. Set NUMBA_CACHE_DIR"):
        precompile()
    monkeypatch.setattr(jit, "COMPILED", False)
    with pytest.raises(InekfError, match="no-numba"):
        precompile()


def test_a_numba_that_fails_to_import_is_named(project):
    (project / "numba.py").write_text("raise OSError('libllvmlite.so is damaged')")
    result, finding = run(project)
    assert result == "6.0 False False False"
    assert finding.startswith("[no-numba] numba fails to import (OSError('libllvmlite.so is dam")
    assert f"'numpy=={np.__version__.rsplit('.', 1)[0]}.*'" in finding  # pip must not replace it


def test_without_the_internals_of_linking_and_pinning_plain_numba_compiles(project, needs_numba):
    run(project)  # so that the cache holds code that refers to pinning.py
    prelude = """
import numba
from unittest.mock import patch
with patch.dict(vars(numba.extending)), patch.dict(vars(numba.core.compiler)):
    del numba.extending.NativeValue, numba.core.compiler.Compiler
    import inekf_ros.kernels
"""
    assert run(project, prelude) == ("6.0 True False False", "")


def test_without_the_internals_of_registers_it_runs_interpreted(project, needs_numba):
    result, finding = run(project, "import numba; del numba.core.imputils.lower_getattr")
    assert result.startswith("6.0 False")
    assert finding.startswith("[no-numba]") and "lower_getattr" in finding


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ("", "6.0 True True True"),
        # These import, and fail only when they compile.
        (
            "numba.core.compiler.Compiler = type('New', (numba.core.compiler.CompilerBase,), {})"
            "\nnumba.extending.unbox = lambda kind: lambda function: function",
            "6.0 True False False",
        ),
        ("numba.extending.type_callable = lambda f: lambda typer: typer", "6.0 False True True"),
    ],
    ids=["unchanged", "linking and pinning", "registers"],
)
def test_an_untested_numba_is_tried_first(project, needs_numba, change, expected):
    assert run(project, UNTESTED + change)[0] == expected


def test_the_install_bounds_are_the_tested_releases():
    for file in ("setup.py", "docs/install.md"):
        assert f'"{extensions.REQUIREMENT}"' in (ROOT / file).read_text()
