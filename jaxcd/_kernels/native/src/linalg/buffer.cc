#include "linalg/buffer.h"

#include <array>
#include <cstdlib>
#include <mutex>
#include <new>
#include <utility>

#if defined(__linux__)
#include <sys/mman.h>
#endif

namespace jaxcd::linalg {
namespace {

constexpr Index kLeastKept = Index{1} << 14;  // numbers in a block
constexpr Index kMostKept = Index{1} << 25;   // numbers in all blocks: 256 MB

struct Spare {
  double* data = nullptr;
  Index capacity = 0;
};

std::mutex guard;
std::array<Spare, 8> spares;  // the newest first

}  // namespace

void Release::operator()(double* data) const {
  if (capacity < kLeastKept || capacity > kMostKept) return std::free(data);
  const std::scoped_lock lock(guard);
  Spare next{data, capacity};
  for (auto spare = spares.begin(); spare != spares.end() && next.data != nullptr; ++spare) {
    std::swap(next, *spare);
  }
  std::free(next.data);
  Index total = 0;
  for (Spare& spare : spares) {
    total += spare.capacity;
    if (total > kMostKept) std::free(std::exchange(spare, {}).data);
  }
}

Memory obtain(Index size) {
  if (size >= kLeastKept) {
    const std::scoped_lock lock(guard);
    for (Spare& spare : spares) {
      if (spare.capacity < size || spare.capacity > 2 * size) continue;
      const Spare taken = std::exchange(spare, {});
      return {taken.data, Release{taken.capacity}};
    }
  }
  constexpr std::size_t kHugePage = std::size_t{2} << 20U;
  const std::size_t wanted = size * sizeof(double);
  const std::size_t alignment = wanted < kHugePage / 2 ? kLine * sizeof(double) : kHugePage;
  const std::size_t bytes = (wanted + alignment - 1) / alignment * alignment;
  auto* data = static_cast<double*>(std::aligned_alloc(alignment, bytes));
  if (data == nullptr) throw std::bad_alloc();
#if defined(MADV_HUGEPAGE)
  if (alignment == kHugePage) madvise(data, bytes, MADV_HUGEPAGE);
#endif
  return {data, Release{static_cast<Index>(bytes / sizeof(double))}};
}

}  // namespace jaxcd::linalg
