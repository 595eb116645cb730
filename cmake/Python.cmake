# SPDX-License-Identifier: GPL-3.0-or-later
# Finds the Python that imports GNU Radio, and checks the dependencies.
# Sets PYTHON_EXECUTABLE, and PYTHON_DIR: where packages go below the prefix.

set(PYTHON_EXECUTABLE "" CACHE FILEPATH "The Python that imports GNU Radio (default: search)")
set(GR_PYTHON_DIR "" CACHE STRING "Where Python packages go (default: to suit the prefix)")

function(python_runs result python code)
    execute_process(COMMAND "${python}" -c "${code}" RESULT_VARIABLE status OUTPUT_QUIET ERROR_QUIET)
    string(COMPARE EQUAL "${status}" 0 runs)
    set(${result} ${runs} PARENT_SCOPE)
endfunction()

# Companion's own interpreter comes first: the first python3 on PATH is often another.
if(PYTHON_EXECUTABLE)
    set(candidates "${PYTHON_EXECUTABLE}")
else()
    set(candidates python3 /usr/bin/python3)
    find_program(GRCC grcc)
    if(GRCC)
        file(STRINGS "${GRCC}" shebang LIMIT_COUNT 1)
        if(shebang MATCHES "^#! *([^ ]*python[^ ]*)")
            list(PREPEND candidates "${CMAKE_MATCH_1}")
        endif()
    endif()
    list(REMOVE_DUPLICATES candidates)
endif()
foreach(candidate IN LISTS candidates)
    python_runs(found "${candidate}" "import gnuradio.gr")
    if(found)
        execute_process(COMMAND "${candidate}" -c "import sys; print(sys.executable, end='')"
                        OUTPUT_VARIABLE PYTHON_EXECUTABLE)
        break()
    endif()
endforeach()
if(NOT found)
    list(JOIN candidates ", " tried)
    message(FATAL_ERROR "No Python imports GNU Radio (tried ${tried}).\n"
        "Install it: sudo apt install gnuradio\n"
        "Or name the interpreter that has it: -DPYTHON_EXECUTABLE=PATH")
endif()
message(STATUS "Python with GNU Radio: ${PYTHON_EXECUTABLE}")

python_runs(found "${PYTHON_EXECUTABLE}"
    "import sys; from gnuradio import gr; assert min(sys.version_info[:2], (int(gr.major_version()), int(gr.api_version()))) >= (3, 10)")
if(NOT found)
    message(FATAL_ERROR "gr-sparls needs Python 3.10 and GNU Radio 3.10, or later. Upgrade them.")
endif()

set(venv_cure "run scripts/setup.sh, and configure with -DPYTHON_EXECUTABLE=${PROJECT_SOURCE_DIR}/.venv/bin/python")
python_runs(found "${PYTHON_EXECUTABLE}" "import numba; assert numba.version_info.short >= (0, 56)")
if(NOT found)
    message(FATAL_ERROR "Numba 0.56 or later is missing from ${PYTHON_EXECUTABLE}.\n"
        "Install it: sudo apt install python3-numba\n"
        "Or ${venv_cure}")
endif()
python_runs(found "${PYTHON_EXECUTABLE}" "import scipy.fft")
if(NOT found)
    message(FATAL_ERROR "SciPy is missing from ${PYTHON_EXECUTABLE}.\n"
        "Install it: sudo apt install python3-scipy\n"
        "Or ${venv_cure}")
endif()

set(missing "")
foreach(module matplotlib soundfile sigmf h5py joblib tqdm threadpoolctl)
    python_runs(found "${PYTHON_EXECUTABLE}" "from importlib.util import find_spec; assert find_spec('${module}')")
    if(NOT found)
        list(APPEND missing ${module})
    endif()
endforeach()
if(missing)
    list(JOIN missing ", " missing)
    message(STATUS "The blocks will work, but `sparls demo`, `estimate` and `study` also use: ${missing}")
    message(STATUS "  To have them, ${venv_cure}")
endif()

if(GR_PYTHON_DIR)
    set(PYTHON_DIR "${GR_PYTHON_DIR}")
else()
    # A folder that this Python searches already, if the prefix has one; else the usual layout.
    execute_process(COMMAND "${PYTHON_EXECUTABLE}" -c [[
import os, site, sys
below = [os.path.relpath(folder, sys.argv[1]) for folder in site.getsitepackages()]
usual = "lib/python%d.%d/site-packages" % sys.version_info[:2]
print(next((folder for folder in below if folder.startswith("lib")), usual), end="")
]] "${CMAKE_INSTALL_PREFIX}" OUTPUT_VARIABLE PYTHON_DIR)
endif()
message(STATUS "Python packages go to: ${PYTHON_DIR}")
