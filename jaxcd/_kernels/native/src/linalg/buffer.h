// Aligned storage for large arrays.
#pragma once

#include <algorithm>
#include <memory>

#include "core/problem.h"

namespace jaxcd::linalg {

// Lengths are rounded up to whole cache lines, which are also whole vectors.
inline constexpr Index kLine = 8;

constexpr Index padded(Index length) { return (length + kLine - 1) / kLine * kLine; }

struct Release {
  Index capacity = 0;
  void operator()(double* data) const;
};
using Memory = std::unique_ptr<double, Release>;

// Room for at least `size` numbers. Fresh pages can cost more than the arithmetic on them, so a few
// blocks that were released are kept for the next call.
Memory obtain(Index size);

// Doubles that are not initialised, so that a page costs nothing until it is written.
class Buffer {
 public:
  double* data() const { return data_.get(); }

  // Make room for `size` numbers, and keep the first `kept`.
  void reserve(Index size, Index kept = 0) {
    if (size <= capacity()) return;
    Memory larger = obtain(size);
    std::copy_n(data(), kept, larger.get());
    data_ = std::move(larger);
  }

  // The same, with room to spare if the storage has to move.
  void grow(Index size, Index kept = 0) {
    if (size > capacity()) reserve(2 * size, kept);
  }

 private:
  Index capacity() const { return data_ ? data_.get_deleter().capacity : 0; }

  Memory data_;
};

}  // namespace jaxcd::linalg
