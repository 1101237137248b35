#include "linalg/cholesky.h"

#include <cmath>

#include "linalg/products.h"
#include "linalg/vectors.h"

namespace jaxcd::linalg {
namespace {

// Each row is padded to the end of its panel of kTile columns. This is the length of those before
// i.
Index offset_of(Index i) {
  const Index panels = i / kTile;
  return kTile * (kTile * panels * (panels + 1) / 2 + (i % kTile) * (panels + 1));
}

}  // namespace

double* const* Cholesky::make_room(Index size) {
  storage_.grow(offset_of(size), offset_of(size_));
  rows_.resize(size);
  for (Index i = 0; i < size; ++i) rows_[i] = storage_.data() + offset_of(i);
  cosines_.resize(size);
  sines_.resize(size);
  return rows_.data();
}

// One panel of columns at a time: take off the products of the columns before it, factorise its
// diagonal block, and solve with that block for the rows below.
bool Cholesky::extend(Threads& threads) {
  const auto size = static_cast<Index>(rows_.size());
  double* const* rows = rows_.data();
  for (Index begin = 0; begin < size; begin += kTile) {
    const Index end = std::min(size, begin + kTile);
    const auto update = [&](Index first, Index last) {
      add_products(rows + first, last - first, rows + begin, end - begin, begin, -1, rows + first,
                   begin);
    };
    const Index top = std::max(begin, size_);
    for (Index i = top; i < end; ++i) std::fill(rows[i] + i + 1, rows[i] + end, 0.0);
    if (top < end) update(top, end);
    if (!factorise_panel(begin, end)) return false;
    const Index below = std::max(end, size_);
    for_parts(threads, size - below, 2 * kTile, (size - below) * end * 4, [&](Index a, Index b) {
      update(below + a, below + b);
      solve_panel(begin, end, below + a, below + b);
    });
  }
  size_ = size;
  return true;
}

bool Cholesky::factorise_panel(Index begin, Index end) {
  for (Index j = begin; j < end; ++j) {
    const double* above = rows_[j];
    for (Index i = std::max(j, size_); i < end; ++i) {
      double* row = rows_[i];
      double rest = row[j];
      for (Index p = begin; p < j; ++p) rest -= row[p] * above[p];
      if (i == j && !(rest > 0)) return false;
      row[j] = i == j ? std::sqrt(rest) : rest / above[j];
    }
  }
  return true;
}

// Rows `first` to `last` go through the substitution together, one in each lane.
void Cholesky::solve_panel(Index begin, Index end, Index first, Index last) {
  for (Index i = first; i < last; i += kPack) {
    const Index lanes = std::min(kPack, last - i);
    Pack tile[kTile] = {};
    for (Index lane = 0; lane < lanes; ++lane) {
      for (Index j = begin; j < end; ++j) tile[j - begin][lane] = rows_[i + lane][j];
    }
    for (Index j = 0; j < end - begin; ++j) {
      const double* row = rows_[begin + j] + begin;
      Pack rest = tile[j];
      for (Index p = 0; p < j; ++p) rest -= row[p] * tile[p];
      tile[j] = rest * (1 / row[j]);
    }
    for (Index lane = 0; lane < lanes; ++lane) {
      for (Index j = begin; j < end; ++j) rows_[i + lane][j] = tile[j - begin][lane];
    }
  }
}

// Without row i, each later row has one entry too many. A rotation of columns j and j + 1 removes
// that of row j + 1, and is then applied to the rows below. Along a row the rotations form a chain,
// so several rows go together to hide its latency.
void Cholesky::erase(Index i) {
  constexpr Index kTogether = 4;
  for (Index first = i + 1; first < size_; first += kTogether) {
    const Index count = std::min(kTogether, size_ - first);
    double* const* rows = &rows_[first];
    double carried[kTogether];
    const auto rotate = [&](Index r, Index j, double cosine, double sine) {
      const double next = rows[r][j + 1];
      rows[r][j] = cosine * carried[r] + sine * next;
      carried[r] = cosine * next - sine * carried[r];
    };
    for (Index r = 0; r < count; ++r) carried[r] = rows[r][i];
    Index done = i;
    for (; count == kTogether && done + 1 < first; ++done) {
      const double cosine = cosines_[done];
      const double sine = sines_[done];
#pragma GCC unroll 4
      for (Index r = 0; r < kTogether; ++r) rotate(r, done, cosine, sine);
    }
    for (Index r = 0; r < count; ++r) {
      const Index last = first + r - 1;
      for (Index j = done; j < last; ++j) rotate(r, j, cosines_[j], sines_[j]);
      const double extra = rows[r][last + 1];
      const double length = std::sqrt(carried[r] * carried[r] + extra * extra);
      cosines_[last] = carried[r] / length;
      sines_[last] = extra / length;
      rows[r][last] = length;
      std::copy_n(rows[r], last + 1, rows_[last]);
    }
  }
  --size_;
}

void Cholesky::subtract(Index from, double factor, Index to) {
  add_multiple(-factor, rows_[from], rows_[to], from + 1);
}

// Both substitutions take four rows at a time, which share their reads of v.
void Cholesky::solve(double* v) const {
  const Index whole = size_ / 4 * 4;
  for (Index i = 0; i < whole; i += 4) {
    double* const* rows = &rows_[i];
    const Index packed = i / kPack * kPack;
    Pack sums[4] = {};
    for (Index j = 0; j < packed; j += kPack) {
      for (Index r = 0; r < 4; ++r) sums[r] += load(rows[r] + j) * load(v + j);
    }
    for (Index r = 0; r < 4; ++r) {
      double rest = v[i + r] - simd::sum(sums[r]);
      for (Index j = packed; j < i + r; ++j) rest -= rows[r][j] * v[j];
      v[i + r] = rest * (1 / rows[r][i + r]);
    }
  }
  for (Index i = whole; i < size_; ++i) v[i] = (v[i] - dot(rows_[i], v, i)) / rows_[i][i];
  for (Index i = size_ - 1; i >= whole; --i) {
    v[i] /= rows_[i][i];
    add_multiple(-v[i], rows_[i], v, i);
  }
  for (Index i = whole - 4; i >= 0; i -= 4) {
    const double* rows[] = {rows_[i], rows_[i + 1], rows_[i + 2], rows_[i + 3]};
    double solved[4];
    for (Index r = 3; r >= 0; --r) {
      double rest = v[i + r];
      for (Index later = r + 1; later < 4; ++later) rest -= rows[later][i + r] * solved[later];
      v[i + r] = solved[r] = rest * (1 / rows[r][i + r]);
    }
#pragma omp simd
    for (Index j = 0; j < i; ++j) {
      v[j] -= solved[0] * rows[0][j] + solved[1] * rows[1][j] + solved[2] * rows[2][j] +
              solved[3] * rows[3][j];
    }
  }
}

}  // namespace jaxcd::linalg
