#include "dense/table.h"

#include <type_traits>

namespace jaxcd::dense {
namespace {

// As many packs of columns as leave room in the registers for a panel of sums.
constexpr int kStrip = kPack == 8 ? 4 : 3;

// Call body(packs, first column) on strips of columns, with `packs` known to the compiler.
template <class Body>
[[gnu::always_inline]] inline void for_strips(Index begin, Index end, Body body) {
  Index j = begin;
  for (; j + kStrip * kPack <= end; j += kStrip * kPack) {
    body(std::integral_constant<int, kStrip>{}, j);
  }
  const Index left = (end - j) / kPack;
  if (left == 1) body(std::integral_constant<int, 1>{}, j);
  if (left == 2) body(std::integral_constant<int, 2>{}, j);
  if (kStrip > 3 && left == 3) body(std::integral_constant<int, 3>{}, j);
}

template <bool kTerms>
void multiply_rows(const Table& matrix, Index rows, const double* x, double* out, double* terms) {
  const Index width = matrix.width();
  const Pack lane = lane_numbers();
  for (Index i = 0; i < rows; i += kPack) {
    const double* first = matrix[i];
    Pack total[kPack] = {}, size[kPack] = {};
    for (Index j = 0; j < width; j += kPack) {
      const Pack v = load(x + j);
#pragma GCC unroll 8
      for (int r = 0; r < kPack; ++r) {
        const Pack entry = load(first + r * width + j);
        total[r] += entry * v;
        if constexpr (kTerms) size[r] += simd::abs(entry) * simd::abs(v);
      }
    }
    const auto inside = lane < static_cast<double>(rows - i);
    store(out + i, inside ? simd::sums(total) : Pack{});
    if constexpr (kTerms) store(terms + i, inside ? simd::sums(size) : Pack{});
  }
}

}  // namespace

void multiply(const Table& matrix, Index rows, const double* x, double* out) {
  multiply_rows<false>(matrix, rows, x, out, nullptr);
}

void multiply(const Table& matrix, Index rows, const double* x, double* out, double* terms) {
  multiply_rows<true>(matrix, rows, x, out, terms);
}

void add_rows(const Table& matrix, Index first, Index last, const double* factors, double* out) {
  const Index width = matrix.width();
  for_strips(0, width, [&](auto packs, Index j) {
    // Two sets of sums, so that each addition need not wait for the one before.
    Pack even[packs] = {}, odd[packs] = {};
    const double* row = matrix[first] + j;
    Index i = first;
    for (; i + 1 < last; i += 2, row += 2 * width) {
      for (int p = 0; p < packs; ++p) {
        even[p] += factors[i] * load(row + p * kPack);
        odd[p] += factors[i + 1] * load(row + width + p * kPack);
      }
    }
    for (int p = 0; p < packs; ++p) {
      if (i < last) even[p] += factors[i] * load(row + p * kPack);
      store(out + j + p * kPack, load(out + j + p * kPack) + (even[p] + odd[p]));
    }
  });
}

void add_rows(const Table& matrix, const List& rows, const double* factors, const double* sizes,
              double* out, double* terms) {
  for_strips(0, matrix.width(), [&](auto packs, Index j) {
    Pack total[packs] = {}, size[packs] = {};
    for (const Index i : rows) {
      const double* row = matrix[i] + j;
      const Pack factor = simd::splat(factors[i]), scale = simd::abs(simd::splat(sizes[i]));
      for (int p = 0; p < packs; ++p) {
        const Pack entry = load(row + p * kPack);
        total[p] += factor * entry;
        size[p] += scale * simd::abs(entry);
      }
    }
    for (int p = 0; p < packs; ++p) {
      store(out + j + p * kPack, load(out + j + p * kPack) + total[p]);
      store(terms + j + p * kPack, load(terms + j + p * kPack) + size[p]);
    }
  });
}

void subtract_outer(Table& matrix, Index first, Index last, const double* factors,
                    const double* v) {
  const Index width = matrix.width();
  for_strips(0, width, [=, origin = matrix[first]](auto packs, Index j) {
    Pack part[packs];
    for (int p = 0; p < packs; ++p) part[p] = load(v + j + p * kPack);
    double* row = origin + j;
    for (Index i = first; i < last; ++i, row += width) {
      const double factor = factors[i];
      for (int p = 0; p < packs; ++p) {
        store(row + p * kPack, load(row + p * kPack) - factor * part[p]);
      }
    }
  });
}

void subtract_product(const Table& matrix, const PanelProduct& product, Table& out, Index row) {
  const Index width = matrix.width(), out_width = out.width(), stride = product.stride;
  for_strips(product.begin, product.end, [&](auto packs, Index j) {
    double* to = out[row] + j;
    Pack total[kPanel][packs];
#pragma GCC unroll 4
    for (int r = 0; r < kPanel; ++r) {
      for (int p = 0; p < packs; ++p) total[r][p] = load(to + r * out_width + p * kPack);
    }
    const double* from = matrix[product.first] + j;
    const double* factors = product.factors + product.first * stride;
    for (Index k = product.first; k < product.last; ++k, from += width, factors += stride) {
      Pack part[packs];
      for (int p = 0; p < packs; ++p) part[p] = load(from + p * kPack);
#pragma GCC unroll 4
      for (int r = 0; r < kPanel; ++r) {
        for (int p = 0; p < packs; ++p) total[r][p] -= factors[r] * part[p];
      }
    }
#pragma GCC unroll 4
    for (int r = 0; r < kPanel; ++r) {
      for (int p = 0; p < packs; ++p) store(to + r * out_width + p * kPack, total[r][p]);
    }
  });
}

void mirror(Table& matrix) {
  for (Index i = 0; i < matrix.width(); i += kPack) {
    for (Index r = 1; r < kPack; ++r) {
      for (Index c = 0; c < r; ++c) matrix[i + r][i + c] = matrix[i + c][i + r];
    }
    for (Index j = i + kPack; j < matrix.width(); j += kPack) {
      Pack tile[kPack];
      for (int r = 0; r < kPack; ++r) tile[r] = load(matrix[i + r] + j);
      simd::transpose(tile);
      for (int r = 0; r < kPack; ++r) store(matrix[j + r] + i, tile[r]);
    }
  }
}

}  // namespace jaxcd::dense
