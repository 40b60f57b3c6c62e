import os
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import jax

from aoii_jax._continuous.estimate.descent import Options
from aoii_jax._files.cache import Cache
from aoii_jax._runtime.programs import Program, retried
from aoii_jax._runtime.store import entry_for
from tests.helpers import python

RUN = """
import aoii_jax as aoii
from tests.helpers import compilations
aoii.cache_programs({folder})
with compilations() as seen:
    print(aoii.evaluate(aoii.examples.ternary().generator * {scale}, {scale}, 0.0).rate / {scale})
print(any("backend_compile" in name for name in seen))"""


def test_a_later_run_compiles_nothing_and_survives_damage(tmp_path):
    def run(scale):
        return python(RUN.format(folder=repr(str(tmp_path / "c")), scale=scale)).split()

    rate, compiled = run(1)
    assert compiled == "True"
    assert run(2) == [rate, "False"]
    for path in (tmp_path / "c").iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    assert run(1) == [rate, "True"]


EVALUATE = "import aoii_jax as aoii; print(aoii.evaluate([[-1, 1], [1, -1]], 1, 0.0).rate)"


def test_plain_calls_keep_their_programs_unless_told_not_to(tmp_path):
    places = os.environ | {"AOII_CACHE_DIR": str(tmp_path / "c"), "HOME": str(tmp_path)}
    python("import aoii_jax as aoii; aoii.solve, aoii.simulate", env=places)
    python(EVALUATE, env=places | {"AOII_NO_CACHE": "1"})
    assert not list(tmp_path.iterdir())
    python(EVALUATE, env=places)
    assert len(list((tmp_path / "c").iterdir())) == 1


def test_a_second_run_of_a_script_compiles_nothing():
    script = """
import aoii_jax as aoii
from tests.helpers import compilations
with compilations() as seen:
    Q = aoii.examples.ternary()
    best = aoii.solve(Q, 1, 0.2)
    aoii.evaluate(Q, 1, best), aoii.refine(Q, 1, 0.2, best), aoii.simulate(Q, 1, best, jumps=2000)
print(sum("backend_compile" in name for name in seen))"""
    assert [python(script).strip() for _ in range(2)][-1] == "0"


def test_what_comes_out_of_jaxs_own_cache_is_not_stored(tmp_path):
    both = os.environ | {
        "AOII_CACHE_DIR": str(tmp_path / "c"),
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    first = python(EVALUATE, env=both | {"AOII_NO_CACHE": "1"})
    assert list((tmp_path / "jax").iterdir())
    assert [python(EVALUATE, env=both) for _ in range(2)] == [first] * 2


def test_a_stored_program_that_fails_is_dropped_and_compiled_again():
    def broken(*_):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: Function not found")

    broken.out_info = None
    entry = Mock(load=lambda: broken)
    program = Program(jax.jit(lambda x: 2 * x), (1.0,), entry, {})
    assert retried(program)(4.0) == 8
    assert [call[0] for call in entry.mock_calls if call[0] in ("drop", "store")] == [
        "drop",
        "store",
    ]


def test_a_program_with_a_users_optimiser_is_not_stored():
    usual, own = (jax.tree.structure(Options.of(None, 3, 10, x)) for x in (None, "any optimiser"))
    assert entry_for(str(usual), jax.devices()[0])
    assert not entry_for(str(own), jax.devices()[0])


def test_the_folder_is_bounded_by_dropping_the_least_used(tmp_path):
    cache = Cache(tmp_path / "c", 2500)
    for key in "ab":
        cache.store(key, bytes(1000))
    for path in cache.folder.iterdir():
        os.utime(path, (0, 0))
    assert cache.load("a")
    cache.store("c", bytes(1000))
    assert [key for key in "abc" if cache.load(key)] == ["a", "c"]


def test_a_folder_that_others_can_write_is_not_used(tmp_path):
    cache = Cache(tmp_path / "c", 1e6)
    cache.store("a", b"code")
    assert cache.folder.stat().st_mode & 0o077 == 0
    cache.folder.chmod(0o777)
    assert cache.load("a") is None


def test_a_home_that_cannot_be_written_is_no_error(tmp_path):
    (tmp_path / "file").touch()
    cache = Cache(tmp_path / "file" / "c", 1e6)
    cache.store("a", b"code")
    assert cache.load("a") is None


def test_runs_at_once_see_whole_entries(tmp_path):
    cache, entries = Cache(tmp_path / "c", 1e7), [bytes([k]) * 100_000 for k in range(40)]
    with ThreadPoolExecutor(4) as pool:
        seen = list(pool.map(lambda data: cache.store("a", data) or cache.load("a"), entries))
    assert set(seen) <= set(entries)
    assert len(list(cache.folder.iterdir())) == 1
