// Aligned storage for large arrays.
#pragma once

#include <algorithm>
#include <cstdlib>
#include <memory>
#include <new>

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "core/problem.h"

namespace jaxcd::linalg {

// Lengths are rounded up to whole cache lines, which are also whole vectors.
inline constexpr Index kLine = 8;

constexpr Index padded(Index length) { return (length + kLine - 1) / kLine * kLine; }

// Doubles that are not initialised, so that a page costs nothing until it is written.
class Buffer {
 public:
  double* data() const { return data_.get(); }

  // Make room for `size` numbers, and keep the first `kept`.
  void reserve(Index size, Index kept = 0) {
    if (size <= capacity_) return;
    constexpr std::size_t kHugePage = std::size_t{2} << 20U;
    const std::size_t wanted = size * sizeof(double);
    const std::size_t alignment = wanted < kHugePage / 2 ? kLine * sizeof(double) : kHugePage;
    const std::size_t bytes = (wanted + alignment - 1) / alignment * alignment;
    Pointer larger(static_cast<double*>(std::aligned_alloc(alignment, bytes)));
    if (!larger) throw std::bad_alloc();
#if defined(MADV_HUGEPAGE)
    // Faulting in small pages can cost more than the arithmetic on them.
    if (alignment == kHugePage) madvise(larger.get(), bytes, MADV_HUGEPAGE);
#endif
    std::copy_n(data(), kept, larger.get());
    data_ = std::move(larger);
    capacity_ = static_cast<Index>(bytes / sizeof(double));
  }

  // The same, with room to spare if the storage has to move.
  void grow(Index size, Index kept = 0) {
    if (size > capacity_) reserve(2 * size, kept);
  }

 private:
  struct Free {
    void operator()(double* data) const { std::free(data); }
  };
  using Pointer = std::unique_ptr<double, Free>;

  Pointer data_;
  Index capacity_ = 0;
};

}  // namespace jaxcd::linalg
