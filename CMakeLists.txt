# The native back end: one plain shared library for each instruction set. Python loads the best that
# the processor has. Separate libraries keep the linker from mixing code built for different sets.
cmake_minimum_required(VERSION 3.21)
project(jaxcd LANGUAGES CXX)
if(MSVC)
  message(FATAL_ERROR "The native library needs the vector extensions of GCC or Clang.")
endif()

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import importlib.metadata as m; print(m.distribution('jaxlib').locate_file('jaxlib/include'), m.distribution('cmeel-eigen').locate_file('cmeel.prefix/include/eigen3'), sep=';', end='')"
  OUTPUT_VARIABLE outside_headers COMMAND_ERROR_IS_FATAL ANY)

set(flags_avx2 -march=x86-64-v3)
set(flags_avx512 -march=x86-64-v4 -mprefer-vector-width=512)

# A wheel holds every set that the compiler knows. An editable install stays on its machine, and
# builds only the widest set that runs there.
set(JAXCD_TARGETS "" CACHE STRING "Some of baseline, avx2 and avx512; empty to choose")
if(NOT JAXCD_TARGETS)
  include(CheckCXXSourceCompiles)
  include(CheckCXXSourceRuns)
  set(JAXCD_TARGETS baseline)
  foreach(target IN ITEMS avx2 avx512)
    list(JOIN flags_${target} " " CMAKE_REQUIRED_FLAGS)
    check_cxx_source_compiles("int main() {}" compiles_${target})
    unset(CMAKE_REQUIRED_FLAGS)
    if(compiles_${target} AND SKBUILD_STATE STREQUAL "editable")
      string(REPLACE avx512 avx512vl feature ${target})
      check_cxx_source_runs("int main() { return !__builtin_cpu_supports(\"${feature}\"); }"
                            runs_${target})
      if(runs_${target})
        set(JAXCD_TARGETS ${target})
      endif()
    elseif(compiles_${target})
      list(APPEND JAXCD_TARGETS ${target})
    endif()
  endforeach()
endif()

set(source_root "${CMAKE_CURRENT_SOURCE_DIR}/jaxcd/_kernels/native/src")
file(GLOB_RECURSE sources CONFIGURE_DEPENDS "${source_root}/*.cc")

foreach(target IN LISTS JAXCD_TARGETS)
  set(library jaxcd_${target})
  add_library(${library} MODULE ${sources})
  target_compile_features(${library} PRIVATE cxx_std_17)
  target_include_directories(${library} PRIVATE "${source_root}")
  target_include_directories(${library} SYSTEM PRIVATE ${outside_headers})
  target_compile_definitions(${library} PRIVATE EIGEN_MPL2_ONLY EIGEN_DONT_PARALLELIZE)
  target_compile_options(${library} PRIVATE ${flags_${target}} -Wall -Wextra -Wno-psabi
                                            -fno-math-errno -fno-trapping-math -fopenmp-simd)
  set_target_properties(${library} PROPERTIES CXX_VISIBILITY_PRESET hidden
                                              VISIBILITY_INLINES_HIDDEN ON)
  install(TARGETS ${library} LIBRARY DESTINATION jaxcd/_kernels/native)
endforeach()
