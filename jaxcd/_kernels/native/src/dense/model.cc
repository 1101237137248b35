#include "dense/model.h"

namespace jaxcd::dense {
namespace {

constexpr int kSpreadingPasses = 12;
constexpr int kBalancingPasses = 4;

// The root mean square of the nonzero products of `values`, `stride` apart, with `scales`.
double typical(const double* values, Index stride, const double* scales, Index count) {
  double total = 0, nonzero = 0;
  for (Index k = 0; k < count; ++k) {
    const double product = values[k * stride] * scales[k];
    total += product * product;
    nonzero += product != 0 ? 1 : 0;
  }
  return nonzero > 0 ? std::sqrt(total / nonzero) : 0;
}

// Units spread from the columns that have one to their neighbours through the rows, so they follow
// any rescaling of a row or a column. Where nothing reaches, one column is given 1. `unit` stays 0
// in the columns that are being found; `inverse_unit` holds what is known so far.
void spread_units(const Table& rows, Index height, Index size, const double* unit,
                  double* inverse_unit, double* inverse_length) {
  int balanced = 0;
  for (int pass = 0; balanced < kBalancingPasses; ++pass) {
    for (Index i = 0; i < height; ++i) {
      const double length = typical(rows[i], 1, inverse_unit, size);
      inverse_length[i] = length > 0 ? 1 / length : 0;
    }
    Index unknown = -1;
    bool spread = false;
    for (Index j = 0; j < size; ++j) {
      if (unit[j] > 0) continue;
      const double found = typical(rows[0] + j, rows.width(), inverse_length, height);
      if (found > 0) {
        spread = spread || inverse_unit[j] == 0;
        inverse_unit[j] = 1 / found;
      } else if (inverse_unit[j] == 0) {
        bool in_a_row = false;
        for (Index i = 0; i < height && !in_a_row; ++i) in_a_row = rows[i][j] != 0;
        if (!in_a_row || pass >= kSpreadingPasses) {
          inverse_unit[j] = 1;
        } else if (unknown < 0) {
          unknown = j;
        }
      }
    }
    if (unknown < 0) ++balanced;
    if (unknown >= 0 && !spread) inverse_unit[unknown] = 1;
  }
}

}  // namespace

void equilibrate(const Table& rows, Index height, Index size, double* unit, double* inverse_unit,
                 double* length) {
  const Index width = padded(size);
  for (Index j = 0; j < width; j += kPack) {
    const Pack known = load(unit + j);
    store(inverse_unit + j, known > 0 ? 1 / known : Pack{});
  }
  if (std::find(unit, unit + size, 0.0) != unit + size) {
    spread_units(rows, height, size, unit, inverse_unit, length);
    for (Index j = 0; j < size; ++j) unit[j] = 1 / inverse_unit[j];
  }
  for (Index i = 0; i < height; i += kPack) {
    Pack total[kPack] = {};
    for (Index j = 0; j < width; j += kPack) {
      for (int r = 0; r < kPack; ++r) {
        const Pack scaled = load(rows[i + r] + j) * load(inverse_unit + j);
        total[r] += scaled * scaled;
      }
    }
    store(length + i, simd::sums(total));
  }
#pragma omp simd
  for (Index i = 0; i < padded(height); ++i) length[i] = std::sqrt(length[i]);
}

}  // namespace jaxcd::dense
