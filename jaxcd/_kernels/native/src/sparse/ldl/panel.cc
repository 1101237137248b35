#include "sparse/ldl/panel.h"

namespace jaxcd::sparse {
namespace {

using Lanes = Vector<double>;
constexpr Index kStep = kLanes<double>;
constexpr Index kTileRows = kStep == 8 ? 8 : 4;
constexpr Index kTileVectors = 3;
constexpr Index kTileWidth = kTileVectors * kStep;

// A product of rows of a panel with a packed matrix, `depth` by at most kTileWidth.
struct Product {
  const double* rows;
  Index stride;
  Index depth;
  const double* packed;
};

// Hand `take` the product of each row from `begin` to `end`, as `Vectors` vectors.
template <Index Vectors, class Take>
void multiply(const Product& product, Index begin, Index end, Take take) {
  for (Index i = begin; i < end; i += kTileRows) {
    const double* rows[kTileRows];
    Lanes sums[kTileRows][Vectors];
#pragma GCC unroll 8
    for (Index r = 0; r < kTileRows; ++r) {
      rows[r] = product.rows + std::min(i + r, end - 1) * product.stride;
      for (Index v = 0; v < Vectors; ++v) sums[r][v] = Lanes{};
    }
    for (Index p = 0; p < product.depth; ++p) {
      Lanes right[Vectors];
      for (Index v = 0; v < Vectors; ++v)
        right[v] = load(product.packed + (p * Vectors + v) * kStep);
#pragma GCC unroll 8
      for (Index r = 0; r < kTileRows; ++r) {
        for (Index v = 0; v < Vectors; ++v) sums[r][v] += rows[r][p] * right[v];
      }
    }
#pragma GCC unroll 8
    for (Index r = 0; r < kTileRows; ++r) {
      if (i + r >= end) break;
#pragma GCC unroll 3
      for (Index v = 0; v < Vectors; ++v) take(i + r, v, sums[r][v]);
    }
  }
}

template <class Take>
void multiply(Index vectors, const Product& product, Index begin, Index end, Take take) {
  if (vectors == 1) return multiply<1>(product, begin, end, take);
  if (vectors == 2) return multiply<2>(product, begin, end, take);
  multiply<3>(product, begin, end, take);
}

// Write D times a row of L down a column of the packed matrix. Returns what it adds to its pivot.
double pack(const double* row, const Pivot* pivots, Index depth, double* column, Index vectors) {
  double terms = 0;
  for (Index p = 0; p < depth; ++p) {
    const double scaled = row[p] * pivots[p].value;
    column[p * vectors * kStep] = scaled;
    terms += std::abs(scaled * row[p]);
  }
  return terms;
}

void clear(double* packed, Index vectors) {
  for (Index v = 0; v < vectors; ++v) store(packed + v * kStep, Lanes{});
}

double sum_of(Lanes lanes) {
  double parts[kStep];
  store(parts, lanes);
#pragma GCC unroll 3
  for (Index half = kStep / 2; half > 0; half /= 2) {
    for (Index k = 0; k < half; ++k) parts[k] += parts[k + half];
  }
  return parts[0];
}

// Factor the columns from `begin` to `end` in the rows from `begin` to `last`.
void factor_columns(const Panel& panel, Index begin, Index end, Index last, const double* diagonal,
                    const double* sign, Pivot* pivots, const PanelWork& work) {
  const Index stride = panel.stride();
  for (Index i = begin; i < last; ++i) {
    double* row = panel.values + i * stride;
    double scaled[std::max<Index>(kStep, 2)];
    double sum = 0;
    double terms = 0;
    for (Index j = begin; j < std::min(i, end); ++j) {
      double entry = row[j];
      for (Index p = begin; p < j; ++p) entry -= scaled[p - begin] * panel.values[j * stride + p];
      scaled[j - begin] = entry;
      row[j] = entry * pivots[j].inverse;
      sum += entry * row[j];
      terms += std::abs(entry * row[j]);
    }
    if (i >= end) continue;
    terms += work.terms[i] + std::abs(diagonal[i]);
    pivots[i] = choose_pivot(diagonal[i] + row[i] - sum, terms, sign[i]);
    std::fill(row + i, row + stride, 0.0);
  }
}

// Solve the rows below a factored diagonal block, which is one vector wide.
void divide_rows(const Panel& panel, Index begin, Index end, const Pivot* pivots) {
  const Index stride = panel.stride();
  Lanes columns[kStep] = {};
  Lanes inverse{};
  for (Index j = begin; j < end; ++j) {
    inverse[j - begin] = pivots[j].inverse;
    for (Index p = begin; p < j; ++p) columns[p - begin][j - begin] = panel.values[j * stride + p];
  }
  for (Index i = end; i < panel.height; ++i) {
    double* at = panel.values + i * stride + begin;
    Lanes row = load(at);
#pragma GCC unroll 8
    for (Index p = 0; p < kStep - 1; ++p) row -= row[p] * columns[p];
    store(at, row * inverse);
  }
}

// A few columns from a narrow panel are not worth packing.
void subtract_narrow(const Panel& source, Index begin, Index end, const Pivot* pivots,
                     const Panel& target, PanelWork& work) {
  const Index width = source.width;
  const Index stride = target.stride();
  for (Index j = begin; j < end; ++j) {
    const Index column = source.rows[j] - target.first;
    const double* own = source.values + j * width;
    const double first = own[0] * pivots[0].value;
    const double second = width == 2 ? own[1] * pivots[1].value : 0;
    if (first == 0 && second == 0) continue;
    work.terms[column] += std::abs(first * own[0]) + std::abs(second * own[width - 1]);
    for (Index i = j; i < source.height; ++i) {
      const double* row = source.values + i * width;
      target.values[work.place[source.rows[i]] * stride + column] -=
          row[0] * first + row[width - 1] * second;
    }
  }
}

}  // namespace

// The columns of the product either sit where the target has them, with gaps between, so that whole
// vectors are subtracted; or side by side, and are subtracted one by one. The cheaper way is taken.
void subtract_panel(const Panel& source, Index begin, Index end, const Pivot* pivots,
                    const Panel& target, PanelWork& work) {
  const Index depth = source.width;
  const Index stride = target.stride();
  const auto column_of = [&](Index i) { return source.rows[i] - target.first; };
  const auto row_of = [values = target.values, place = work.place.data(), rows = source.rows,
                       stride](Index i) { return values + place[rows[i]] * stride; };
  if (!source.padded() && end - begin <= 4) {
    subtract_narrow(source, begin, end, pivots + source.first, target, work);
    return;
  }
  Index touched = 1;
  for (Index i = begin + 1; i < end; ++i) {
    touched += column_of(i) / kStep != column_of(i - 1) / kStep ? 1 : 0;
  }
  const Index tight = (end - begin + kStep - 1) / kStep;
  const bool in_place = target.padded() && (touched - tight) * depth <= 3 * (end - begin);
  const Product product{source.values, source.stride(), depth, work.packed.data()};

  for (Index from = begin, to = begin; from < end; from = to) {
    Index offsets[kTileWidth];  // in the target: of each vector, or else of each column
    Index slots[kTileWidth];
    Index vectors = 0;
    for (; to < end && to - from < kTileWidth; ++to) {
      const Index column = column_of(to);
      if (in_place) {
        const Index offset = column / kStep * kStep;
        if (vectors == 0 || offsets[vectors - 1] != offset) {
          if (vectors == kTileVectors) break;
          offsets[vectors++] = offset;
        }
        slots[to - from] = (vectors - 1) * kStep + column - offset;
      } else {
        offsets[to - from] = column;
        slots[to - from] = to - from;
        vectors = (to - from) / kStep + 1;
      }
    }
    clear(work.packed.data(), depth * vectors);
    for (Index i = from; i < to; ++i) {
      work.terms[column_of(i)] += pack(source.values + i * product.stride, pivots + source.first,
                                       depth, work.packed.data() + slots[i - from], vectors);
    }
    if (in_place) {
      multiply(vectors, product, from, source.height, [&](Index i, Index v, Lanes sum) {
        double* at = row_of(i) + offsets[v];
        store(at, load(at) - sum);
      });
    } else {
      multiply(vectors, product, from, source.height, [&](Index i, Index v, Lanes sum) {
        double* row = row_of(i);
        const Index count = std::min(kStep, to - from - v * kStep);
        for (Index k = 0; k < count; ++k) row[offsets[v * kStep + k]] -= sum[k];
      });
    }
  }
}

void factor_panel(const Panel& panel, const double* diagonal, const double* sign, Pivot* pivots,
                  PanelWork& work) {
  sign += panel.first;
  pivots += panel.first;
  if (!panel.padded()) {
    factor_columns(panel, 0, panel.width, panel.height, diagonal, sign, pivots, work);
    return;
  }
  const Index stride = panel.stride();
  for (Index begin = 0; begin < panel.width; begin += kStep) {
    const Index end = std::min(begin + kStep, panel.width);
    if (begin > 0) {
      clear(work.packed.data(), begin);
      for (Index j = begin; j < end; ++j) {
        work.terms[j] +=
            pack(panel.values + j * stride, pivots, begin, work.packed.data() + j - begin, 1);
      }
      multiply<1>({panel.values, stride, begin, work.packed.data()}, begin, panel.height,
                  [corner = panel.values + begin, stride](Index i, Index, Lanes sum) {
                    store(corner + i * stride, load(corner + i * stride) - sum);
                  });
    }
    factor_columns(panel, begin, end, end, diagonal, sign, pivots, work);
    divide_rows(panel, begin, end, pivots);
  }
}

void substitute_forward(const Panel& panel, double* x) {
  const Index stride = panel.stride();
  const double* values = panel.values;
  double* own = x + panel.first;
  if (!panel.padded()) {
    if (panel.width == 2) own[1] -= values[2] * own[0];
    const double first = own[0];
    const double second = panel.width == 2 ? own[1] : 0;
    for (Index i = panel.width; i < panel.height; ++i) {
      x[panel.rows[i]] -= values[i * stride] * first + values[i * stride + stride - 1] * second;
    }
    return;
  }
  Lanes solved[kMaxWidth / kStep];
  const auto dot = [&](Index i, Index vectors) {
    Lanes sum{};
    for (Index v = 0; v < vectors; ++v) sum += load(values + i * stride + v * kStep) * solved[v];
    return sum_of(sum);
  };
  for (Index begin = 0; begin < panel.width; begin += kStep) {
    double part[kStep] = {};
    for (Index i = begin; i < std::min(begin + kStep, panel.width); ++i) {
      double entry = begin > 0 ? own[i] - dot(i, begin / kStep) : own[i];
      for (Index p = begin; p < i; ++p) entry -= values[i * stride + p] * part[p - begin];
      own[i] = part[i - begin] = entry;
    }
    solved[begin / kStep] = load(part);
  }
  for (Index i = panel.width; i < panel.height; ++i) x[panel.rows[i]] -= dot(i, stride / kStep);
}

void substitute_backward(const Panel& panel, double* x) {
  const Index stride = panel.stride();
  const double* values = panel.values;
  double* own = x + panel.first;
  if (!panel.padded()) {
    double first = 0;
    double second = 0;
    for (Index i = panel.width; i < panel.height; ++i) {
      first += values[i * stride] * x[panel.rows[i]];
      second += values[i * stride + stride - 1] * x[panel.rows[i]];
    }
    if (panel.width == 2) {
      own[1] -= second;
      first += values[2] * own[1];
    }
    own[0] -= first;
    return;
  }
  const Index vectors = stride / kStep;
  Lanes sums[kMaxWidth / kStep];
  for (Index v = 0; v < vectors; ++v) sums[v] = Lanes{};
  Index i = panel.height;
  for (; i - 4 >= panel.width; i -= 4) {
    const std::int32_t* rows = panel.rows + i - 4;
    const double known[] = {x[rows[0]], x[rows[1]], x[rows[2]], x[rows[3]]};
    for (Index v = 0; v < vectors; ++v) {
      const double* at = values + (i - 4) * stride + v * kStep;
      sums[v] += (known[0] * load(at) + known[1] * load(at + stride)) +
                 (known[2] * load(at + 2 * stride) + known[3] * load(at + 3 * stride));
    }
  }
  while (i-- > 0) {
    if (i < panel.width) own[i] -= sums[i / kStep][i % kStep];
    const double known = x[panel.rows[i]];
    for (Index v = 0; v < vectors && v * kStep < i; ++v) {
      sums[v] += known * load(values + i * stride + v * kStep);
    }
  }
}

}  // namespace jaxcd::sparse
