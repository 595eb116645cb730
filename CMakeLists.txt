# SPDX-License-Identifier: GPL-3.0-or-later
cmake_minimum_required(VERSION 3.16)
project(gr-sparls LANGUAGES NONE)

include(cmake/Python.cmake)

# Destinations are relative, so that `cmake --install --prefix` and DESTDIR work.
set(package_dir "${PYTHON_DIR}/gnuradio/sparls")
install(DIRECTORY python/sparls/ DESTINATION "${package_dir}"
        FILES_MATCHING PATTERN "*.py" PATTERN "__pycache__" EXCLUDE)
# The copy in the package serves `sparls install-grc`, where Companion does not search the prefix.
foreach(destination share/gnuradio/grc/blocks "${package_dir}/grc")
    install(DIRECTORY grc/ DESTINATION "${destination}" FILES_MATCHING PATTERN "*.yml")
endforeach()
install(FILES MANIFEST.yml DESTINATION share/gnuradio/manifests/sparls)
install(DIRECTORY examples/ DESTINATION share/gnuradio/examples/sparls
        USE_SOURCE_PERMISSIONS PATTERN "__pycache__" EXCLUDE)

if(IS_ABSOLUTE "${PYTHON_DIR}")
    set(PYTHON_DIR_FROM_BIN "${PYTHON_DIR}")
else()
    set(PYTHON_DIR_FROM_BIN "../${PYTHON_DIR}")
endif()
configure_file(apps/sparls.in bin/sparls @ONLY)
install(PROGRAMS "${PROJECT_BINARY_DIR}/bin/sparls" DESTINATION bin)
install(CODE [[message(STATUS
    "Next: ${CMAKE_INSTALL_PREFIX}/bin/sparls install-grc, as the user who runs Companion")]])

add_custom_target(uninstall
    COMMAND "${CMAKE_COMMAND}" "-DMANIFEST=${PROJECT_BINARY_DIR}/install_manifest.txt"
            -P "${PROJECT_SOURCE_DIR}/cmake/Uninstall.cmake"
    VERBATIM)

# ctest imports the sources through a link, so it runs before the install, and without pytest.
enable_testing()
file(MAKE_DIRECTORY "${PROJECT_BINARY_DIR}/python/gnuradio")
file(CREATE_LINK "${PROJECT_SOURCE_DIR}/python/sparls" "${PROJECT_BINARY_DIR}/python/gnuradio/sparls"
     SYMBOLIC)
add_test(NAME qa_flowgraph
         COMMAND "${PYTHON_EXECUTABLE}" "${PROJECT_SOURCE_DIR}/tests/install/qa_flowgraph.py")
set_tests_properties(qa_flowgraph PROPERTIES
    ENVIRONMENT "PYTHONPATH=${PROJECT_BINARY_DIR}/python:$ENV{PYTHONPATH}")
