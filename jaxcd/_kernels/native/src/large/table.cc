#include "large/table.h"

#include <numeric>

#include "linalg/vectors.h"

namespace jaxcd::large {

void Table::build(Hessian& source, const Indices& kept, Index size) {
  rearrange(kept, size);
  source.fill(all_, length(kept), rows_.data());
  mirror(length(kept));
  rank_ = source.costs().rank;
}

// Kept entries only move towards the front, so they can be moved in place.
void Table::rearrange(const Indices& kept, Index size) {
  linalg::Buffer former;
  if (size > stride_) {
    std::swap(former, storage_);
    // An odd number of cache lines keeps a column from falling into one set of the cache.
    stride_ = (size + std::min<Index>(size / 2, 256)) / (2 * linalg::kLine) * (2 * linalg::kLine) +
              3 * linalg::kLine;
    storage_.reserve(stride_ * stride_);
  }
  const Index count = length(kept);
  for (Index i = 0; i < count; ++i) {
    const double* from = rows_[kept[i]];
    double* to = storage_.data() + i * stride_;
    if (from == to && kept.back() == count - 1) break;
    for (Index j = 0; j < count; ++j) to[j] = from[kept[j]];
  }
  size_ = size;
  rows_.resize(size);
  for (Index i = 0; i < size; ++i) rows_[i] = storage_.data() + i * stride_;
  all_.resize(size);
  std::iota(all_.begin(), all_.end(), 0);
}

void Table::mirror(Index first) {
  linalg::for_parts(threads_, size_, 32, 2 * size_ * (size_ - first), [&](Index begin, Index end) {
    for (Index i = std::max(first, begin); i < size_; ++i) {
      const double* row = rows_[i];
      for (Index j = begin; j < std::min(end, i); ++j) rows_[j][i] = row[j];
    }
  });
}

double Table::multiply(const double* p, double* out) {
  combination_.clear();
  for (Index j = 0; j < size_; ++j) combination_.add(rows_[j], p[j], std::abs(p[j]));
  combination_.evaluate(threads_, size_, out);
  return linalg::dot(p, out, size_);
}

void Table::fill(const Indices& entries, Index first, double* const* rows) {
  const Index count = length(entries) - first;
  linalg::for_parts(threads_, count, 32, 2 * count * length(entries), [&](Index begin, Index end) {
    for (Index a = first + begin; a < first + end; ++a) {
      const double* from = rows_[entries[a]];
      for (Index b = 0; b <= a; ++b) rows[a][b] = from[entries[b]];
    }
  });
}

void Table::move(Index j, double change, double* gradient) {
  linalg::add_multiple(change, rows_[j], gradient, size_);
}

}  // namespace jaxcd::large
