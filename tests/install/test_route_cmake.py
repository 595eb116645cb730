# SPDX-License-Identifier: GPL-3.0-or-later
import subprocess

import pytest
from install.newcomer import SYSTEM_PYTHON, assert_complete, assert_told, run

pytestmark = pytest.mark.install


@pytest.fixture(autouse=True)
def system_numba():
    if subprocess.run([SYSTEM_PYTHON, "-c", "import numba"], capture_output=True).returncode:
        pytest.skip("the system's Python has no Numba")


def test_build_test_install_run_and_uninstall(clone, user):
    build, prefix = user.folder / "build", user.home / "any prefix"
    user.run("cmake", "-S", clone, "-B", build, "-DCMAKE_INSTALL_PREFIX=/unused")
    user.run("cmake", "--build", build)
    assert "100% tests passed" in user.run("ctest", "--test-dir", build, "--output-on-failure")
    user.run("cmake", "--install", build, "--prefix", prefix)

    sparls, examples = prefix / "bin" / "sparls", prefix / "share/gnuradio/examples/sparls"
    user.run(sparls, "install-grc")
    user.run(sparls, "doctor")
    package = user.imported_from(SYSTEM_PYTHON)
    assert package.is_relative_to(prefix)
    assert_complete(package)
    assert (prefix / "share/gnuradio/manifests/sparls/MANIFEST.yml").is_file()
    user.run("grcc", examples / "jakes_channel.grc")
    assert "NMSE" in user.run(SYSTEM_PYTHON, examples / "jakes_channel.py")

    (prefix / "bin" / "other").touch()
    user.run("cmake", "--build", build, "--target", "uninstall")
    assert [path.name for path in prefix.rglob("*") if path.is_file()] == ["other"]
    assert not list(prefix.rglob("sparls"))
    output = user.run(SYSTEM_PYTHON, "-c", "from gnuradio import sparls", status=1)
    assert_told(output, "gr-sparls is no longer at")


@pytest.mark.parametrize("prefix", ["/usr", "/usr/local"])
def test_usual_prefixes_get_a_folder_that_python_searches(clone, user, prefix):
    stage = user.folder / "stage"
    user.run("cmake", "-S", clone, "-B", "build", f"-DCMAKE_INSTALL_PREFIX={prefix}")
    user.run("cmake", "--install", "build", env={"DESTDIR": str(stage)})
    (source,) = stage.rglob("gnuradio/sparls/__init__.py")
    searched = user.run(SYSTEM_PYTHON, "-c", "import site; print(*site.getsitepackages())").split()
    assert f"/{source.parents[2].relative_to(stage)}" in searched
    assert list(stage.glob(f".{prefix}/share/gnuradio/grc/blocks/sparls_*.block.yml"))


def test_missing_dependencies_are_named_with_their_cure(clone, user):
    run(SYSTEM_PYTHON, "-m", "venv", "--without-pip", user.folder / "bare")
    bare = f"-DPYTHON_EXECUTABLE={user.folder}/bare/bin/python"
    output = user.run("cmake", "-S", clone, "-B", "one", bare, status=1)
    assert_told(output, "No Python imports GNU Radio", "sudo apt install gnuradio")

    (user.home / "numba.py").write_text("raise ImportError")
    hidden = {"PYTHONPATH": str(user.home)}
    output = user.run("cmake", "-S", clone, "-B", "two", env=hidden, status=1)
    assert_told(output, "Numba 0.56 or later is missing", "sudo apt install python3-numba")

    (user.home / "numba.py").rename(user.home / "scipy.py")
    (user.home / "numba.py").write_text("class version_info: short = (0, 56)")
    output = user.run("cmake", "-S", clone, "-B", "three", env=hidden, status=1)
    assert_told(output, "SciPy is missing", "sudo apt install python3-scipy")
