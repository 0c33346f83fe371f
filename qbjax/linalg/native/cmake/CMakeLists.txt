# One shared library for each instruction set, from the same sources. In a single library the linker could keep the
# AVX copy of an inline function, and hand it to code that must run on any processor.
#
# An editable install builds beside this file, which therefore has a folder of its own.
cmake_minimum_required(VERSION 3.18)
project(qbjax_kernels LANGUAGES CXX)

get_filename_component(sources "${PROJECT_SOURCE_DIR}" DIRECTORY)
option(QBJAX_DEVELOP "Treat warnings as errors, and add the variant 'wide' for the tests" OFF)
option(QBJAX_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)
set(QBJAX_VARIANTS "" CACHE STRING "The variants to build, if not all")
set(QBJAX_OUTPUT "${sources}/lib" CACHE PATH "Where the libraries go, unless they go into a wheel")

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR WIN32)
  message(FATAL_ERROR "The kernels need GCC or Clang, on Linux or macOS.")
endif()

# This is jax.ffi.include_dir(). Asking jaxlib alone spares the build an installation of JAX.
if(NOT XLA_INCLUDE)
  find_package(Python REQUIRED COMPONENTS Interpreter)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c "import jaxlib; print(jaxlib.__path__[0], end='/include')"
    OUTPUT_VARIABLE XLA_INCLUDE)
endif()

# The loader computes the same digest, and refuses a library that was built from other sources.
file(GLOB files CONFIGURE_DEPENDS "${sources}/*.cc" "${sources}/*.h")
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${files})
foreach(file IN LISTS files)
  file(SHA256 "${file}" digest)
  string(APPEND digests "${digest}")
endforeach()
string(SHA256 digest "${digests}")
set_source_files_properties("${sources}/handler.cc" PROPERTIES COMPILE_DEFINITIONS "QBJAX_SOURCES=\"${digest}\"")
list(FILTER files INCLUDE REGEX "\\.cc$")

function(add_variant name width)
  if(QBJAX_VARIANTS AND NOT name IN_LIST QBJAX_VARIANTS)
    return()
  endif()
  add_library(${name} MODULE ${files})
  set_target_properties(${name} PROPERTIES PREFIX "qbjax-" SUFFIX ".so" CXX_VISIBILITY_PRESET hidden
                        VISIBILITY_INLINES_HIDDEN ON CXX_STANDARD 17 CXX_STANDARD_REQUIRED ON)
  target_include_directories(${name} SYSTEM PRIVATE "${XLA_INCLUDE}")
  target_compile_definitions(${name} PRIVATE QBJAX_WIDTH=${width})
  # The kernels tell failure by NaN and infinity, so a user's flags for fast arithmetic must not reach them.
  target_compile_options(${name} PRIVATE -O2 -fno-fast-math -ffp-contract=fast -fno-math-errno -Wno-psabi ${ARGN})
  # Loops over single doubles that the compiler vectorises stall on the stores that came just before.
  target_compile_options(${name} PRIVATE -fno-tree-vectorize -fno-tree-slp-vectorize)
  if(QBJAX_DEVELOP)
    target_compile_options(${name} PRIVATE -Wall -Wextra -Werror)
    # Masks are combined with & and |, whether they are vectors or bools.
    if(CMAKE_CXX_COMPILER_ID MATCHES "Clang")
      target_compile_options(${name} PRIVATE -Wno-bitwise-instead-of-logical -Wno-bitwise-conditional-parentheses)
    endif()
  endif()
  if(QBJAX_SANITIZE)
    target_compile_options(${name} PRIVATE -O0 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_compile_definitions(${name} PRIVATE QBJAX_SANITIZE)
    target_link_options(${name} PRIVATE -fsanitize=address,undefined)
  endif()
  if(SKBUILD AND NOT SKBUILD_STATE STREQUAL "editable")
    install(TARGETS ${name} LIBRARY DESTINATION qbjax/linalg/native/lib)
  else()
    set_target_properties(${name} PROPERTIES LIBRARY_OUTPUT_DIRECTORY "${QBJAX_OUTPUT}")
  endif()
endfunction()

# One variant is enough for the sanitizers. The widest writes furthest past the end of a row.
if(QBJAX_SANITIZE)
  add_variant(baseline 8)
  return()
endif()

# The baseline is SSE2 on x86-64 and NEON on 64-bit ARM.
add_variant(baseline 2)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_variant(avx2 4 -mavx2 -mfma)
  add_variant(avx512 8 -mavx512f -mavx512dq -mavx512vl -mfma)
  if(QBJAX_DEVELOP)
    # The eight lanes of AVX-512, on a processor that has only AVX2. It is slow to optimise, and need not be fast.
    add_variant(wide 8 -mavx2 -mfma -Og)
  endif()
endif()
