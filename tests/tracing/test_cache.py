"""Programs kept on disk load in a later process, and no fault costs more than time."""

import dataclasses
import errno
import json
import os
import pwd
import stat
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.sparse.linalg import cg

import jsp
from jsp._tracing import (
    Traced,
    announcing,
    environment,
    folder,
    program,
    programs,
    trace,
)
from jsp._utils import numerics

ONES = np.ones(3, np.float32)
CG_IS_STORED = jax.__version_info__ < (0, 12)  # Later, cg has unexported primitives.


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("JSP_CACHE", "1")
    monkeypatch.setenv("JSP_CACHE_DIR", str(tmp_path / "cache"))
    environment.compiler_options()  # Finding them compiles, once.
    return tmp_path / "cache"


@pytest.fixture
def compiles(compilations):
    """Whether a program that this process has not seen has to be compiled."""

    def call(x=ONES):
        compilations.clear()
        np.testing.assert_array_equal(program(numerics.divide)(x, 2 * x), 0.5)
        return bool(compilations)

    return call


def entries(cache):
    return sorted(cache.glob("*"))


def run_apart(script, *args):
    command, root = [sys.executable, "-c", script, *args], Path(jsp.__file__).parents[1]
    done = subprocess.run(command, cwd=root, capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


SESSION = """
import json, sys, jax, jax.numpy as jnp, numpy as np, jsp
from jsp._tracing import Traced, program, trace

events = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, duration, **details: events.append((event, details.get("fun_name")))
)
rng = np.random.default_rng(int(sys.argv[1]))
errors = {}

def decompose(A):
    linalg = jnp.linalg
    factor, (q, r), (w, v) = linalg.cholesky(A), linalg.qr(A), linalg.eigh(A)
    u, s, vt = linalg.svd(A)
    parts = factor @ factor.T, q @ r, v * w @ v.T, u * s @ vt, A @ linalg.solve(A, A)
    return [abs(part - A).max() for part in parts]

# First, while nothing else can have set LAPACK up.
for x64, dtype in (False, np.float32), (True, np.float64):
    jax.config.update("jax_enable_x64", x64)
    B = rng.standard_normal((4, 4))
    A = (B @ B.T + np.eye(4)).astype(dtype)
    found = program(Traced.arrays)(trace(decompose, A), A)
    errors[dtype.__name__] = max(map(float, found))
jax.config.update("jax_enable_x64", False)

X, ridge = rng.standard_normal((40, 12)), rng.uniform(1e-7, 1e-6)
truth = np.where(rng.permutation(12) < 2, 3.0, 0.0)
y = X @ truth
function = lambda theta: jnp.mean((X @ theta - y) ** 2) + ridge * theta @ theta
loss = jsp.losses.squared(X, y, intercept=True)
plain, refit = jsp.solve(function, np.zeros(12), 3, 0.0), jsp.solve(
    loss, loss.zeros(), 2, refit=True
)
errors["plain"] = float(abs(np.asarray(plain.theta) - truth).max())
errors["refit"] = float(abs(np.asarray(refit.theta.coef) - truth).max())
secrets = [np.float32(part).tobytes().hex() for part in (X[0, :2], y[:2], [ridge])]
print(json.dumps([errors, events, secrets, [plain.route, refit.route]]))
"""


def test_a_later_process_compiles_nothing_and_solves_other_data(cache):
    def session(seed):
        errors, events, secrets, routes = json.loads(run_apart(SESSION, str(seed)))
        assert max(errors.values()) < 1e-2, errors
        assert routes == ["recognised", "built-in"]
        return events, secrets

    def compiled(events):
        return [name for event, name in events if event.endswith("compile_duration")]

    first, secrets = session(0)
    assert sum("_solve" in name for name in compiled(first)) == 2
    stored = b"".join(file.read_bytes() for file in entries(cache))
    assert not any(bytes.fromhex(secret) in stored for secret in secrets)
    later, _ = session(1)
    assert not compiled(later)
    assert not [name for _, name in later if str(name).startswith("_solve")]
    assert [name for _, name in first if str(name).startswith("_solve")]


def test_the_folder_and_its_files_are_private(cache, compiles):
    assert compiles()
    assert not compiles()
    (entry,) = entries(cache)
    assert [stat.S_IMODE(p.stat().st_mode) for p in (cache, entry)] == [0o700, 0o600]


@pytest.mark.parametrize("mode", [0o770, 0o707])
@pytest.mark.parametrize("what", ["folder", "file"])
def test_what_others_can_write_is_not_read(cache, compiles, what, mode):
    compiles()
    (cache if what == "folder" else entries(cache)[0]).chmod(mode)
    assert compiles()


def test_another_users_folder_is_neither_read_nor_written(cache, compiles, monkeypatch):
    compiles()
    monkeypatch.setattr(os, "geteuid", lambda: cache.stat().st_uid + 1)
    assert compiles()
    assert compiles(ONES[:2])
    assert len(entries(cache)) == 1


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda b: b[: len(b) // 2], lambda b: b[:-99] + b"x" * 99],
    ids=["empty", "cut", "changed"],
)
def test_a_damaged_entry_is_replaced(cache, compiles, damage):
    compiles()
    (entry,) = entries(cache)
    entry.write_bytes(damage(entry.read_bytes()))
    assert compiles()
    assert not compiles()


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_full_or_read_only_disk_leaves_nothing(cache, compiles, monkeypatch, code):
    def refuse(*args):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "replace", refuse)
    assert compiles()
    assert not entries(cache)


def test_a_file_in_place_of_the_folder(cache, compiles):
    cache.write_text("mine")
    assert compiles()
    jsp.clear_cache()
    assert cache.read_text() == "mine"


def test_writers_at_once_never_show_a_reader_part_of_an_entry(cache):
    name, contents = "a" * 64, [bytes([k]) * 200_000 for k in range(8)]
    folder.write(name, contents[0])

    def work(content):
        return [folder.write(name, content) or folder.read(name) for _ in range(10)]

    with ThreadPoolExecutor(8) as pool:
        seen = {content for each in pool.map(work, contents) for content in each}
    assert seen <= set(contents)
    assert len(entries(cache)) == 1


def test_the_least_recently_used_go_once_the_cap_is_reached(cache, monkeypatch):
    monkeypatch.setattr(folder, "MOST_BYTES", 2500)
    a, b, c = (letter * 64 for letter in "abc")
    for name in a, b:
        folder.write(name, bytes(1000))
    for age, entry in enumerate(entries(cache)):
        os.utime(entry, (age, age))
    folder.read(a)
    folder.write(c, bytes(1000))
    assert [bool(folder.read(name)) for name in (a, b, c)] == [True, False, True]


def test_clear_cache_removes_only_programs(cache, compiles):
    jsp.clear_cache()  # There is no folder yet.
    compiles()
    (cache / "notes.program").write_text("mine")
    jsp.clear_cache()
    assert [entry.name for entry in entries(cache)] == ["notes.program"]
    assert compiles()


def test_turned_off_it_neither_reads_nor_writes(cache, compiles, monkeypatch):
    compiles()
    monkeypatch.setenv("JSP_CACHE", "0")
    assert compiles()
    assert compiles(ONES[:2])
    assert len(entries(cache)) == 1


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(environment, "_processor", lambda: "another"),
        lambda patch: patch.setattr(environment, "_source_digest", lambda: "another"),
        lambda patch: patch.setattr(environment, "_stamps", dict),
        lambda patch: patch.setattr(jax, "__version__", "0.0.1"),
        lambda patch: patch.setattr(environment.jaxlib, "__version__", "99.0.1"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    ],
    ids=["processor", "source", "edited source", "jax", "jaxlib", "flags"],
)
def test_another_environment_has_other_entries(cache, compiles, monkeypatch, change):
    compiles()
    change(monkeypatch)
    assert compiles()


def test_flags_set_after_jax_has_started_do_not_name_a_program(cache):
    script = """
import os, sys, jax, numpy as np
flags = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_enable_fast_math=true"
if sys.argv[1] == "late":
    jax.jit(abs)(1.0)
os.environ["XLA_FLAGS"] = flags
from jsp._utils import numerics
from jsp._tracing import program
program(numerics.divide)(np.ones(3), np.ones(3))
"""
    for count, when in enumerate(["late", "early"], 1):
        run_apart(script, when)
        assert len(entries(cache)) == count


@pytest.mark.parametrize("chosen", ["", "~/programs"])
def test_a_user_with_no_home_compiles_with_no_cache(
    cache, compiles, monkeypatch, chosen
):
    monkeypatch.setenv("JSP_CACHE_DIR", chosen)
    for name in "HOME", "XDG_CACHE_HOME":
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(pwd, "getpwuid", {}.__getitem__)
    monkeypatch.chdir(cache.parent)
    assert compiles()
    assert compiles()
    jsp.clear_cache()
    assert not entries(cache.parent)


@pytest.mark.parametrize("stored", ["0", "1"])
def test_threads_that_start_together_compile_once(
    cache, compilations, monkeypatch, stored
):
    monkeypatch.setenv("JSP_CACHE", stored)
    apply, together = program(Traced.arrays), threading.Barrier(4)

    def work(c):
        together.wait()
        return apply(trace(lambda x: jnp.cumsum(c * x), ONES), ONES)[0]

    compilations.clear()
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(work, [1.0, 2.0, 3.0, 4.0]))
    np.testing.assert_array_equal(found, np.outer([1, 2, 3, 4], [1, 2, 3]))
    assert len(compilations) == 1


def test_a_callback_that_reads_a_loop_variable_is_never_stale(cache):
    apply = program(Traced.arrays)

    def loop():
        for c in 1, 2, 3:
            # All three callbacks share the variable, which ends as 3.
            def function(x):
                return jax.pure_callback(lambda x: c * np.asarray(x), x, x)  # noqa: B023

            yield float(apply(trace(function, ONES), ONES)[0][0])

    assert [*loop(), *loop()] == [1, 2, 3, 1, 2, 3]


@pytest.mark.parametrize(
    ("function", "is_stored"),
    [
        (lambda c, x: cg(lambda v: c * v, x, tol=c / 1e5)[0], CG_IS_STORED),
        (lambda c, x: lax.map(lambda v: c * v, x), True),
        (lambda c, x: jnp.piecewise(x, [x > 0], [lambda v: c * v]), True),
        (lambda c, x: lax.reduce(x, 0.0, lambda a, b: a + b + c, [0]), False),
        (
            lambda c, x: lax.platform_dependent(
                x, default=lambda x: c * x, cpu=lambda x: c + x
            ),
            False,
        ),
    ],
    ids=["cg", "map", "piecewise", "reduce", "platform"],
)
def test_no_float_in_a_function_reaches_the_disk(cache, function, is_stored):
    secret, apply = 0.7312894, program(Traced.arrays)
    for c in secret, 2.5:
        (found,) = apply(trace(lambda x, c=c: function(c, x), ONES), ONES)
        np.testing.assert_allclose(found, function(c, ONES), rtol=1e-5)
    assert len(entries(cache)) == is_stored
    stored = b"".join(file.read_bytes() for file in entries(cache))
    assert np.float32(secret).tobytes() not in stored


def parameter_class(module):
    """Each call makes another class with the same name, fields and defaults."""

    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Params:
        w: jax.Array = None
        name: str = dataclasses.field(default="net", metadata={"static": True})

    Params.__module__ = module
    return Params


@pytest.mark.parametrize("module", [__name__, "builtins"])
def test_dataclasses_that_look_alike_each_come_back_as_themselves(cache, module):
    optimiser = jsp.sparse_polyak(1, 0.0)
    for kind in parameter_class(module), parameter_class(module):
        params, grads = kind(0 * ONES), kind(np.float32([0, -2, 0]))
        updates, _ = optimiser.update(grads, optimiser.init(params), params, value=10.0)
        assert type(updates) is kind
        np.testing.assert_allclose(updates.w, [0, 1, 0])
        traced = trace(lambda x, kind=kind: kind(2 * x), ONES)
        assert type(program(Traced.__call__)(traced, ONES)) is kind
    assert not entries(cache)


def test_other_settings_shapes_and_dtypes_have_other_entries(cache, compiles):
    compiles()
    with jax.default_matmul_precision("bfloat16"):
        assert compiles()
    assert compiles(ONES[:2])
    assert compiles(ONES.astype(jnp.bfloat16))
    assert len(entries(cache)) == 4


def test_it_is_off_on_macos_with_an_old_jaxlib(cache, compiles, monkeypatch):
    environment._processor()
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(environment.jaxlib, "__version__", "0.9.2")
    compiles()
    assert not entries(cache)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax.pure_callback(np.sin, x, x),
        lambda x: jax.debug.print("{}", x) or x,
        lambda x: jnp.linalg.eigvals(jnp.diag(x)).real,
    ],
    ids=["callback", "print", "untested call"],
)
def test_what_may_not_load_is_not_stored(cache, function):
    traced = trace(function, ONES)
    (result,) = program(type(traced).arrays)(traced, ONES)
    assert result.shape == (3,)
    jax.effects_barrier()
    assert not entries(cache)


def test_a_program_from_jaxs_own_cache_is_stored_only_if_it_runs(cache):
    settings = {
        "jax_compilation_cache_dir": str(cache.parent / "jax"),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }
    script = f"""
import jax, numpy as np, jsp
from jsp._utils import numerics
from jsp._tracing import program
for name, value in {settings}.items():
    jax.config.update(name, value)
for clears in True, False, False:
    halves = program(numerics.divide)(np.ones(3), np.full(3, 2.0))
    assert halves.tolist() == [0.5] * 3
    if clears:
        jsp.clear_cache()
"""
    run_apart(script)
    assert any((cache.parent / "jax").iterdir())


def test_transformed_calls_and_users_own_code_are_not_stored(cache):
    divide = program(numerics.divide)
    assert jax.jit(lambda: divide(ONES, ONES))().all()
    assert jax.vmap(divide)(ONES, ONES).all()
    assert program(lambda x: x + 1)(ONES).all()
    assert not entries(cache)


def test_compiling_is_announced_once_and_loading_not_at_all(cache, compiles, capsys):
    for expected in "jsp: compiling ...\n", "":
        with announcing(True):
            compiles()
            compiles(ONES[:2])
        assert capsys.readouterr().err == expected


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    known = "xla_cpu_enable_fast_math"
    for name, expected in ("xla_no_such_option", set()), (known, {known}):
        monkeypatch.setattr(environment, "_OLDER_GENERATOR", (name, False))
        assert environment.compiler_options().keys() & {name} == expected


def test_the_users_choice_of_optimisation_stands():
    chosen = jax.config.values["jax_disable_most_optimizations"]
    lowered = "xla_backend_optimization_level" in environment.compiler_options()
    assert lowered == (not chosen and jax.__version_info__ >= (0, 10))


def test_a_process_unloads_the_program_unused_for_longest(compilations, monkeypatch):
    monkeypatch.setattr(programs, "_MOST_LOADED", 2)
    monkeypatch.setattr(programs, "_loaded", weakref.WeakSet())
    environment.compiler_options()
    divide, compiled = program(numerics.divide), []
    for size in 1, 2, 1, 3, 1, 2:
        compilations.clear()
        np.testing.assert_array_equal(divide(ONES[:size], 2 * ONES[:size]), 0.5)
        compiled.append(bool(compilations))
    assert compiled == [True, True, False, True, False, True]
