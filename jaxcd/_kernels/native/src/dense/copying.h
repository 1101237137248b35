// Copying the caller's matrices into tables.
#pragma once

#include "core/widen.h"
#include "dense/table.h"

namespace jaxcd::dense {

// Write `matrix` into the table from (row, column) on. Where it is sparse the table must be zero.
template <class T>
void densify(const Matrix<T>& matrix, Table& table, Index row, Index column) {
  if (matrix.layout == Layout::kSparse) {
    for (Index j = 0; j < matrix.columns; ++j) {
      for (Index k = matrix.starts[j]; k < matrix.starts[j + 1]; ++k) {
        table[row + matrix.index[k]][column + j] = matrix.values[k];
      }
    }
  } else {
    for (Index i = 0; i < matrix.rows; ++i) {
      const T* from = matrix.values + i * matrix.columns;
      if (column == 0) {
        simd::widen_all(from, matrix.columns, table[row + i]);
      } else {
        std::copy_n(from, matrix.columns, table[row + i] + column);
      }
    }
  }
}

template <class T>
[[gnu::always_inline]] inline void read_tile(const T* values, Index n, Index i, Index j,
                                             Pack* tile) {
  const T* from = values + i * n + j;
  if (i + kPack <= n && j + kPack <= n) {
    for (int r = 0; r < kPack; ++r) tile[r] = simd::widen(from + r * n);
    return;
  }
  const Index columns = std::min(kPack, n - j);
#pragma GCC unroll 8
  for (int r = 0; r < kPack; ++r) {
    tile[r] = i + r < n ? simd::widen_first(from + r * n, columns) : Pack{};
  }
}

// What a pass that overwrites a table has seen.
struct Reading {
  MaskOf<Pack> poison{}, changed{};

  void note(Pack now, Pack before) {
    // Without a sum of doubles, each term of which would wait for the last.
    poison |= (MaskOf<Pack>)(now - now);
    changed |= (MaskOf<Pack>)now ^ (MaskOf<Pack>)before;
  }
  bool is_finite() const { return !simd::any(poison != 0); }
  bool differs() const { return simd::any(changed != 0); }
};

template <class T>
Reading copy_rows(const Matrix<T>& matrix, Table& table) {
  Reading reading;
  const Index columns = matrix.columns;
  for (Index i = 0; i < matrix.rows; ++i) {
    const T* from = matrix.values + i * columns;
    double* to = table[i];
    for (Index j = 0; j < columns; j += kPack) {
      const Pack now =
          j + kPack <= columns ? simd::widen(from + j) : simd::widen_first(from + j, columns - j);
      reading.note(now, load(to + j));
      store(to + j, now);
    }
  }
  return reading;
}

// The symmetric part, in one pass over the data.
template <class T>
Reading symmetrise(const T* values, Index n, Table& table) {
  const Index width = table.width();
  double* to = table[0];
  Reading reading;
  for (Index i = 0; i < n; i += kPack) {
    for (Index j = i; j < n; j += kPack) {
      Pack above[kPack], below[kPack];
      read_tile(values, n, i, j, above);
      read_tile(values, n, j, i, below);
      simd::transpose(below);
      for (int r = 0; r < kPack; ++r) {
        above[r] = 0.5 * (above[r] + below[r]);
        reading.note(above[r], load(to + (i + r) * width + j));
        store(to + (i + r) * width + j, above[r]);
      }
      if (i == j) continue;
      simd::transpose(above);
      for (int r = 0; r < kPack; ++r) store(to + (j + r) * width + i, above[r]);
    }
  }
  return reading;
}

}  // namespace jaxcd::dense
