"""Runs this interpreter's own `test_concurrent_futures` against crossmem's executor.

It needs a virtual environment of its own: some of those tests start an isolated interpreter,
which only a file in `site-packages` can reach.
"""

import subprocess
import sys
import sysconfig
import unittest
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

REPLACE = (
    "import concurrent.futures as f, crossmem as c; f.ProcessPoolExecutor = c.ProcessPoolExecutor"
)

# Each of these looks at, or replaces, a private part of the standard executor.
PRIVATE = {
    "test_del_shutdown": "_executor_manager_thread, _call_queue",
    "test_shutdown_no_wait": "_executor_manager_thread, _call_queue",
    "test_shutdown_deadlock_pickle": "_executor_manager_thread",
}


def each_test(suite):
    for test in suite:
        yield from each_test(test) if isinstance(test, unittest.TestSuite) else [test]


def run(names):
    words = [sys.executable, "-m", "unittest", *names]
    return subprocess.run(words, capture_output=True, text=True, timeout=120)


def main():
    if sys.prefix == sys.base_prefix:
        sys.exit(__doc__)
    classes = defaultdict(list)
    for test in each_test(unittest.TestLoader().loadTestsFromName("test.test_concurrent_futures")):
        group, _, name = test.id().rpartition(".")
        if "ProcessPool" in group and name not in PRIVATE:
            classes[group].append(test.id())
    hook = Path(sysconfig.get_path("purelib")) / "crossmem-as-standard.pth"
    hook.write_text(REPLACE)
    try:
        probe = (
            "import concurrent.futures as f; assert f.ProcessPoolExecutor.__module__ == 'crossmem'"
        )
        subprocess.run([sys.executable, "-I", "-c", probe], check=True)
        # They mostly sleep.
        with ThreadPoolExecutor(4) as threads:
            failed = [one.stderr for one in threads.map(run, classes.values()) if one.returncode]
    finally:
        hook.unlink()
    print(f"ran {sum(map(len, classes.values()))} tests")
    sys.exit("\n".join(failed) or (0 if classes else "no test was found"))


if __name__ == "__main__":
    main()
