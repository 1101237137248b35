#include "linalg/products.h"

#include <cmath>

#include "linalg/buffer.h"
#include "linalg/vectors.h"

namespace jaxcd::linalg {
namespace {

constexpr Index kStrip = 1024;  // entries of a result that are summed at a time, within the cache
constexpr Index kRun = 128;     // vectors summed before a subtotal is taken, which limits rounding

// Add `Count` parts to the first `Sums` of out, terms and squares.
template <int Sums, int Count, class Part>
void add_parts(const Part* from, Index begin, Index width, double (*sums)[kStrip]) {
  Part parts[Count];
  std::copy_n(from, Count, parts);
#pragma omp simd
  for (Index i = 0; i < width; ++i) {
    double out = sums[0][i];
    double terms = Sums > 1 ? sums[1][i] : 0;
    double squares = Sums > 2 ? sums[2][i] : 0;
#pragma GCC unroll 4
    for (int k = 0; k < Count; ++k) {
      const double value = parts[k].vector[begin + i];
      out += parts[k].factor * value;
      terms += parts[k].size * std::abs(value);
      squares += parts[k].weight * value * value;
    }
    sums[0][i] = out;
    if (Sums > 1) sums[1][i] = terms;
    if (Sums > 2) sums[2][i] = squares;
  }
}

template <int Sums, class Part>
void sum_strip(const std::vector<Part>& parts, Index begin, Index end, double* const* results) {
  alignas(64) double sums[3][kStrip];
  const Index width = end - begin;
  const auto count = static_cast<Index>(parts.size());
  for (int s = 0; s < Sums; ++s) std::fill_n(results[s] + begin, width, 0.0);
  for (Index k = 0; k < count;) {
    for (int s = 0; s < Sums; ++s) std::fill_n(sums[s], width, 0.0);
    const Index last = std::min(count, k + kRun);
    for (; k + 4 <= last; k += 4) add_parts<Sums, 4>(&parts[k], begin, width, sums);
    for (; k < last; ++k) add_parts<Sums, 1>(&parts[k], begin, width, sums);
    for (int s = 0; s < Sums; ++s) add_multiple(1, sums[s], results[s] + begin, width);
  }
}

constexpr int kRows = 4;
constexpr int kColumns = kVectorBytes == 64 ? 6 : 3;  // as many as the registers hold

constexpr Index kBlock = Index{kRows} * kColumns;
static_assert(kBlock % kPack == 0);

// All inner products of kRows vectors with kColumns others, over [begin, end).
inline void multiply_block(const double* const* a, const double* const* b, Index begin, Index end,
                           double* products) {
  Pack sums[kBlock] = {};
  for (Index p = begin; p < end; p += kPack) {
    Pack right[kColumns];
#pragma GCC unroll 6
    for (int j = 0; j < kColumns; ++j) right[j] = load(b[j] + p);
#pragma GCC unroll 4
    for (int i = 0; i < kRows; ++i) {
      const Pack left = load(a[i] + p);
#pragma GCC unroll 6
      for (int j = 0; j < kColumns; ++j) sums[i * kColumns + j] += left * right[j];
    }
  }

#pragma GCC unroll 6
  for (Index k = 0; k < kBlock; k += kPack) store(products + k, simd::sums(sums + k));
}

// As add_products, but only where j <= i + band.
void add_band(const double* const* a, Index rows, const double* const* b, Index columns,
              Index length, double sign, double* const* out, Index offset, Index band) {
  constexpr Index kDepth = 640;  // kColumns vectors of this length stay in the first cache
  const Index depth = padded(length / (length / kDepth + 1) + 1);
  for (Index begin = 0; begin < length; begin += depth) {
    for (Index j = 0; j < columns; j += kColumns) {
      const double* right[kColumns];
      for (Index k = 0; k < kColumns; ++k) right[k] = b[std::min(j + k, columns - 1)];
      for (Index i = std::max<Index>(0, j - band); i < rows; i += kRows) {
        const double* left[kRows];
        for (Index k = 0; k < kRows; ++k) left[k] = a[std::min(i + k, rows - 1)];
        double products[kBlock];
        multiply_block(left, right, begin, std::min(length, begin + depth), products);
        for (Index r = 0; r < std::min<Index>(kRows, rows - i); ++r) {
          const Index width = std::min({Index{kColumns}, columns - j, i + r + band + 1 - j});
          for (Index c = 0; c < width; ++c)
            out[i + r][offset + j + c] += sign * products[r * kColumns + c];
        }
      }
    }
  }
}

}  // namespace

template <class T>
void Combination<T>::evaluate(Threads& threads, Index length, double* out, double* terms,
                              double* squares) const {
  if (length == 0) return;
  double* const results[] = {out, terms, squares};
  const Index work = length * static_cast<Index>(parts_.size());
  const Index strips = length < 128 ? 1 : 2 * ((length + 2 * kStrip - 1) / (2 * kStrip));
  for_parts(threads, length, padded((length + strips - 1) / strips), work, [&](Index a, Index b) {
    if (terms == nullptr) return sum_strip<1>(parts_, a, b, results);
    if (squares == nullptr) return sum_strip<2>(parts_, a, b, results);
    sum_strip<3>(parts_, a, b, results);
  });
}

template class Combination<float>;
template class Combination<double>;

void add_products(const double* const* a, Index rows, const double* const* b, Index columns,
                  Index length, double sign, double* const* out, Index offset) {
  add_band(a, rows, b, columns, length, sign, out, offset, columns);
}

void gram(Threads& threads, const double* const* vectors, Index first, Index count, Index length,
          double* const* out) {
  const Index rows = count - first;
  const Index work = rows * count * length / 8;
  const Index grain = std::min(3 * kTile, padded(rows / 4 + 1));
  // The longest rows go first, so that the threads end together.
  for_parts(threads, rows, grain, work, [&](Index from_end, Index to_end) {
    const Index begin = count - to_end;
    const Index end = count - from_end;
    for (Index i = begin; i < end; ++i) std::fill_n(out[i], i + 1, 0.0);
    add_band(vectors + begin, end - begin, vectors, end, length, 1, out + begin, 0, begin);
  });
}

}  // namespace jaxcd::linalg
