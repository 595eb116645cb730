# SPDX-License-Identifier: GPL-3.0-or-later
# Removes the files in MANIFEST, what Python and Numba cached beside them, and our empty folders.

if(NOT EXISTS "${MANIFEST}")
    message(FATAL_ERROR "Nothing was installed from this build folder: there is no ${MANIFEST}")
endif()

file(STRINGS "${MANIFEST}" files ENCODING UTF-8)
set(folders "")
foreach(file IN LISTS files)
    get_filename_component(folder "$ENV{DESTDIR}${file}" DIRECTORY)
    if(folder MATCHES "/gnuradio/(examples/|manifests/)?sparls(/|$)")
        list(APPEND folders "${folder}")
    endif()
    message(STATUS "Removing: $ENV{DESTDIR}${file}")
    file(REMOVE "$ENV{DESTDIR}${file}")
    if(EXISTS "$ENV{DESTDIR}${file}")
        message(FATAL_ERROR "Cannot remove $ENV{DESTDIR}${file}. Uninstall as the user who installed.")
    endif()
endforeach()

# An empty gnuradio/sparls would still import, as a namespace package. Deepest folders go first.
list(REMOVE_DUPLICATES folders)
list(SORT folders ORDER DESCENDING)
foreach(folder IN LISTS folders)
    file(REMOVE_RECURSE "${folder}/__pycache__")
    file(GLOB left "${folder}/*")
    if(NOT left)
        file(REMOVE_RECURSE "${folder}")
    endif()
endforeach()
